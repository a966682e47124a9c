"""Compare the JSON result on standard input with a reference.json, and fail if they disagree."""

import json
import sys
from pathlib import Path

reference = json.loads(Path(sys.argv[1]).read_text())
text = sys.stdin.read()
if not text:
    sys.exit("there is no result to compare")
result = json.loads(text)
error = abs(result["band_energy"] - reference["band_energy"])
for source, found in (
    (f"{result['method']} on {result['ranks']} ranks:", result),
    ("dense LAPACK:", reference),
):
    print(f"band energy, {source:19}{found['band_energy']:.10f} {reference['units']}")
print(f"difference {error:.1e}, error estimate {result['error_estimate']:.1e}")
if not (result["converged"] and error <= result["error_estimate"]):
    sys.exit("the result is wrong")

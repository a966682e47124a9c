"""`auto` against the better of `dense` and `folded`, on an input of your own.

    python -m benchmarks.auto_choice RANKS ARGUMENTS_OF_PARERG_SOLVE

The methods take turns, and each counts with its best time. Their answers must agree.
"""

import json
import subprocess
import sys
from typing import Any

TURNS = 3
ENOUGH = 3  # A method that is this many times slower than another gets no further turn.


def solved(ranks: str, arguments: list[str], method: str) -> dict[str, Any]:
    """The command's JSON."""
    command = ["mpirun", "-n", ranks, sys.executable, "-m", "parerg", "solve", *arguments]
    command += ["--method", method, "--json", "--quiet"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(ranks: str, arguments: list[str]) -> None:
    """Print one line."""
    best: dict[str, float] = {}
    found: dict[str, dict[str, Any]] = {}
    for _ in range(TURNS):
        for method in ("auto", "dense", "folded"):
            if method not in best or best[method] < ENOUGH * min(best.values()):
                found[method] = solved(ranks, arguments, method)
                best[method] = min(found[method]["seconds"]["solve"], best.get(method, 1e99))
    dense = found["dense"]
    for method, result in found.items():
        allowed = result["error_estimate"] + dense["error_estimate"]
        if abs(result["band_energy"] - dense["band_energy"]) > allowed:
            sys.exit(f"{method} gives {result['band_energy']}, and dense {dense['band_energy']}")
    times = ", ".join(f"{method} {seconds:.3g} s" for method, seconds in best.items())
    ratio = best["auto"] / min(best["dense"], best["folded"])
    print(f"n = {dense['n']}: {times}; auto takes {found['auto']['method']}, {ratio:.2f} times")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:])

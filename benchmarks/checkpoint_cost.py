"""What `--checkpoint` adds to a run on two ranks, as the median of pairs of runs.

python -m benchmarks.checkpoint_cost [--folder DIR]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.measure_one import checked, launched

RUNS = ("chain:1048576", "folded"), ("chain:1048576", "poles"), ("square:400x400", "poles")
PAIRS = 3


def timed_run(name: str, method: str, *more: str) -> float:
    """The wall-clock seconds of the whole command, whose answer is checked."""
    count = cases.options(name)["electrons"]
    words = f"solve --json --quiet --model {name} --method {method} --electrons {count}".split()
    began = time.monotonic()
    checked(name, launched("parerg", 2, [*words, "--spin-degeneracy", "1", *more])["band_energy"])
    return time.monotonic() - began


def main() -> None:
    """Print a line for each run."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", default=".", help="on the disk that is to be measured")
    disk = parser.parse_args().folder
    for name, method in RUNS:
        cases.reference(name)  # once, outside the clock
        pairs = []
        for _ in range(PAIRS):
            with tempfile.TemporaryDirectory(dir=disk) as folder:
                pairs.append([timed_run(name, method, *w) for w in ((), ("--checkpoint", folder))])
                size = sum(path.stat().st_size for path in Path(folder).iterdir())
        plain, saving = np.transpose(pairs)
        added = f"{size / 1e6:.0f} MB add {np.median(saving - plain):.1f} s"
        print(f"{name}, {method}: {added} to {np.median(plain):.1f} s", flush=True)


if __name__ == "__main__":
    main()

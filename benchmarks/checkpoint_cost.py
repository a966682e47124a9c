"""What `--checkpoint` adds to a run.

    python -m benchmarks.checkpoint_cost [--sites N] [--ranks R] [--repeats K] [--folder DIR]

Runs with and without a checkpoint take turns, and every other pair begins with the checkpoint.
Each answer is checked against the closed form.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def timed_run(sites: int, ranks: int, *options: str) -> float:
    """The wall-clock seconds of the whole command, start-up included."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "parerg", "solve", "--json"]
    command += ["--quiet", "--model", f"chain:{sites}", "--method", "folded", *options]
    began = time.monotonic()
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    seconds = time.monotonic() - began
    energies = 2 - 2 * np.cos(np.pi * np.arange(1, sites + 1) / (sites + 1))
    exact = energies @ np.clip(sites - 2 * np.arange(sites), 0, 2)
    if abs(result["band_energy"] - exact) > 4e-8 * sites:
        sys.exit(f"the band energy is {result['band_energy']}, not {exact}")
    return seconds


def disk_seconds(size: int, folder: str) -> float:
    """The time to write and sync `size` bytes in one plain stream."""
    block = os.urandom(2**24)
    began = time.monotonic()
    with tempfile.TemporaryFile(dir=folder) as file:
        for start in range(0, size, len(block)):
            file.write(block[: size - start])
        file.flush()
        os.fsync(file.fileno())
        return time.monotonic() - began


def main() -> None:
    """Print each pair of runs, and what they show together."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=1048576)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=11)
    parser.add_argument("--folder", default=".", help="on the disk that is to be measured")
    args = parser.parse_args()

    print(f"chain:{args.sites} on {args.ranks} ranks")
    print("without, s   with, s    added   checkpoint, MB   plain write, s")
    pairs = []
    for number in range(args.repeats):
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            way = -1 if number % 2 else 1
            order = [(), ("--checkpoint", folder)][::way]
            without, seconds = [timed_run(args.sites, args.ranks, *more) for more in order][::way]
            size = sum(path.stat().st_size for path in Path(folder).iterdir())
        pairs.append((without, seconds))
        added, disk = seconds / without - 1, disk_seconds(size, args.folder)
        print(f"{without:10.2f}{seconds:10.2f}{added:9.1%}{size / 1e6:17.0f}{disk:17.2f}")
    plain, saving = np.transpose(pairs)
    print(
        f"checkpoints add {np.median(saving / plain) - 1:.1%} in the median pair, "
        f"{saving.sum() / plain.sum() - 1:.1%} in all, "
        f"and {saving.min() / plain.min() - 1:.1%} to the fastest run"
    )


if __name__ == "__main__":
    main()

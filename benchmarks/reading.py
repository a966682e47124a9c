"""How the time and memory of reading grow with a file's size, and fall with the ranks.

    python -m benchmarks.reading [--rows N] [--ranks R] [--folder DIR]

The matrix has 21 entries in a row, of 17 digits. Each reading is a new process, and is checked.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

FILES = {
    "A.mtx": "mtx",
    "A.mtx.gz": "mtx",
    "A.matrix": "pexsi-text",
    "A.h5": "h5",
    "A.csc": "elsi",
    "A.pexsi": "pexsi-binary",
    "A.petsc": "petsc",
    "A.npz": "npz",
}
STEPS = np.arange(-10, 11)
VALUES = np.sqrt(2 + abs(STEPS))


def write(folder: str, rows: str) -> None:
    """Write a banded ring in every format."""
    from parerg.io.matrices import write_matrix
    from parerg.models import Cell, Tiling, supercell
    from parerg.parallel.runtime import MPI

    cell = Cell(1, np.outer(STEPS, [1, 0, 0]), 0 * STEPS, 0 * STEPS, VALUES)
    ring = supercell(cell, Tiling((int(rows), 1, 1)), MPI.COMM_WORLD)
    for name, format in FILES.items():
        write_matrix(Path(folder, name), ring, format=format)


def read(path: str) -> None:
    """Print the seconds, and the most megabytes that reading added on a rank."""
    from parerg.io.matrices import read_matrix
    from parerg.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    comm.barrier()
    began = time.monotonic()
    rows = read_matrix(path, comm).rows
    seconds = time.monotonic() - began
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    if not np.allclose(rows.local.sum(axis=1), VALUES.sum(), rtol=1e-14, atol=0):
        sys.exit(f"{path} was misread")
    figures = [comm.allreduce(figure, op=MPI.MAX) for figure in (seconds, added * 1024 / 1e6)]
    if comm.rank == 0:
        print(json.dumps(figures))


def launch(ranks: int, function: str, *words: object) -> bytes:
    """What one of the two functions above prints under mpirun."""
    code = f"import sys; from benchmarks.reading import {function}; {function}(*sys.argv[1:])"
    command = ["mpirun", "-n", str(ranks), sys.executable, "-c", code, *map(str, words)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout


def main() -> None:
    """Print a line for each format."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=400_000, help="of the larger matrix")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folder", help="for the files (default: a temporary one)")
    args = parser.parse_args()

    print(f"{args.rows * len(STEPS):,} entries; ratios are time, memory per rank")
    print(f"{'file, MB':>20}{'s':>8}{'MB':>7}{'to a tenth':>16}{args.ranks:>5} ranks to 1")
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        for path, rows in ((small, args.rows // 10), (large, args.rows)):
            path.mkdir()
            launch(args.ranks, "write", path, rows)
        for name in FILES:
            runs = (1, small), (1, large), (args.ranks, large)
            tenth, one, many = (
                np.array(json.loads(launch(ranks, "read", path / name))) for ranks, path in runs
            )
            ratios = "".join(f"{a:10.2f}{b:6.2f}" for a, b in (one / tenth, many / one))
            size = (large / name).stat().st_size / 1e6
            print(f"{name:10}{size:10.0f}{one[0]:8.2f}{one[1]:7.0f}{ratios}", flush=True)


if __name__ == "__main__":
    main()

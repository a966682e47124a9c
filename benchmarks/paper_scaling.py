"""How the time of the paper's methods grows with the half-filled chain, beside its claims.

    python -m benchmarks.paper_scaling [--largest N] [--largest-hotelling N]

Times are CPU seconds of one rank with one thread, so other jobs on the machine matter little.
"""

import argparse
import math
import sys
import time
from itertools import pairwise

from parerg import solve
from parerg.cli.report import table
from parerg.methods.paper.table1 import exact_energy
from parerg.models import lattice
from parerg.parallel.runtime import MPI

# A coarse cut keeps the matrices narrow, so that they stay sparse at sizes that run in seconds.
PARAMETERS = {"beta0": 5, "q": 4, "cut": 0.1}
WRONG = 1e-2


def near_linear(n: int) -> float:
    return n * math.log(n) ** 2


def quadratic(n: int) -> float:
    return n**2


def measure(method: str, n: int) -> tuple[float, float, int]:
    """CPU seconds, the relative error of the energy, and the number of levels.

    The method may name an engine, as in `feshbach/petsc`.
    """
    method, _, engine = method.partition("/")
    options = PARAMETERS | {"method": method, "engine": engine or "auto"}
    H = lattice(f"chain:{n}", MPI.COMM_SELF)
    began = time.process_time()
    result = solve(H, filling=0.5, spin_degeneracy=1, comm=H.comm, **options)
    seconds = time.process_time() - began
    error = result.band_energy / exact_energy(n) - 1
    if not abs(error) < WRONG:
        sys.exit(f"{method} is off by {error:.1e} for {n} sites")
    return seconds, error, len(result.levels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--largest", type=int, default=8192)
    parser.add_argument("--largest-hotelling", type=int, default=2048)
    args = parser.parse_args()
    measure("erg", 64)  # loads the modules
    for method, largest, claim, name in (
        ("erg", args.largest, near_linear, "N ln^2 N"),
        ("mean-field", args.largest, near_linear, "N ln^2 N"),
        ("feshbach/petsc", args.largest, quadratic, "N^2"),
        ("feshbach", args.largest_hotelling, quadratic, "N^2"),
    ):
        runs = {2**k: measure(method, 2**k) for k in range(8, largest.bit_length())}
        growth = {
            n: [
                f"{math.log2(runs[n][0] / runs[m][0]):.2f}",
                f"{math.log2(claim(n) / claim(m)):.2f}",
            ]
            for m, n in pairwise(runs)
        }
        rows = [
            [f"{n}", f"{levels}", f"{error:+.1e}", f"{seconds:.1f}", *growth.get(n, ["", ""])]
            for n, (seconds, error, levels) in runs.items()
        ]
        header = "N", "levels", "error", "CPU seconds", "exponent", f"of {name}"
        print(f"{method}\n{table(header, rows)}\n", flush=True)


if __name__ == "__main__":
    main()

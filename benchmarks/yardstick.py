"""Y, a unit of time that can be measured on any machine, and PEXSI's times in it."""

import pickle
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache

from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks import cases

# PEXSI of ELSI 2.9 on one core of a Xeon, with mu given, 20 minimax poles and kT = 5e-5 dE.
PEXSI = {
    "chain:65536": 110,
    "square:16384x4": 110,
    "square:128x128": 38,
    "cubic:24x24x24": 31,
    "graphene": 55,
    "SrVO3 wire": 48,
    "SrVO3 slab": 24,
    "SIESTA tube": 43,
    "SIESTA sheet": 11,
}


def timed(work: Callable[[], object]) -> float:
    """Its wall-clock seconds."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


@cache
def yardstick(name: str) -> float:
    """The median time of five sparse LU factorisations of H - (2 + 0.01i) S."""
    # A child builds the matrices, since a process that has loaded PETSc allocates differently.
    command = [sys.executable, "-m", __spec__.name, name]
    H, S = pickle.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    shifted = sparse.csc_matrix(H - (2 + 0.01j) * (sparse.identity(H.shape[0]) if S is None else S))
    settings = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    return statistics.median(timed(lambda: splu(shifted, **settings)) for _ in range(5))


if __name__ == "__main__":
    pickle.dump(cases.problem(sys.argv[1]), sys.stdout.buffer)

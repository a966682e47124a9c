"""Small problems against `scipy.linalg.eigh`, which gives only their eigenpairs.

    .venv/bin/python -m benchmarks.small

A loop solves such a problem thousands of times, so what counts is parerg's work around LAPACK: the
checks, the Fermi level, the density matrix and the error estimate.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

import parerg
from parerg.parallel.runtime import MPI
from parerg.parallel.threads import one_thread


class Row(NamedTuple):
    """The seconds of one call of each, and the most that their ratio should be."""

    name: str
    parerg: float
    eigh: float
    target: float


def compare(name, target, rounds, calls, H, S=None, **options):
    """Time the two in alternating rounds of so many calls, and take the best round of each."""
    arrays = [A.toarray() if sparse.issparse(A) else A for A in (H, S)]
    with parerg.Reuse() as reuse, one_thread():
        both = [
            lambda: parerg.solve(H, S, filling=0.5, reuse=reuse, comm=MPI.COMM_SELF, **options),
            lambda: linalg.eigh(*arrays),
        ]
        seconds = np.zeros((rounds, 2))
        for turn, which in np.ndindex(seconds.shape):
            began = time.perf_counter()
            for _ in range(calls):
                both[which]()
            seconds[turn, which] = (time.perf_counter() - began) / calls
    return Row(name, *seconds.min(axis=0), target)


def rows():
    """Measure each case on this rank alone. It takes about three seconds."""
    rng = np.random.default_rng(0)
    chain = sparse.diags([-1.0, -1.0], [-1, 1], shape=(10, 10))
    sheet = (sparse.kronsum(chain, chain) + sparse.diags(rng.random(100) - 0.5)).tocsr()
    A, B = rng.normal(size=(2, 1000, 1000))
    H, S = A + A.T, np.eye(1000) + 0.005 * (B + B.T)
    return [
        compare("one step at n = 100", 3, 5, 25, sheet),
        compare("one step at n = 100, kT > 0", 3, 5, 25, sheet, kT=0.05),
        compare("1,000 full rows with an overlap", 1.3, 3, 1, H, S),
    ]


def table():
    """Measure the cases, and return their table as text."""
    lines = [f"{'case':34}{'parerg, ms':>12}{'eigh, ms':>10}{'ratio':>7}{'target':>8}"]
    lines += [
        f"{name:34}{1e3 * ours:12.2f}{1e3 * eigh:10.2f}{ours / eigh:7.2f}{target:8.1f}"
        for name, ours, eigh, target in rows()
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())

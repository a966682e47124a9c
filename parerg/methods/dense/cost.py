"""What a diagonalisation costs, and whether one rank or ScaLAPACK should do it."""

import math
from dataclasses import replace

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.eigen import HAS_SCALAPACK, most_rows_alone, most_rows_shared
from parerg.methods.contract import Estimate, Problem
from parerg.parallel.runtime import COMPLEX_PETSC, PETSc
from parerg.parallel.threads import cores_for, speed_up

# Seconds per n^3, on a core whose dgemm reaches 45 Gflop/s: without an overlap and with one.
LAPACK_SECONDS = (2.4e-10, 3.1e-10)
SCALAPACK_SECONDS = (2e-9, 3.6e-9)
# The n x n arrays at the peak, likewise.
LAPACK_ARRAYS = (9.5, 9.5)
SCALAPACK_ARRAYS = (7.5, 9)
# ScaLAPACK gains little from ranks that have fewer rows than this.
ROWS_PER_RANK = 128


def estimate(problem: Problem) -> Estimate:
    """Return the predicted time and memory of `run`. Collective.

    For a size that has room in memory, but that `check_size` refuses, the time is infinite.
    """
    cost = _cost(problem, uses_scalapack(problem))
    if problem.channels[0].H.n > _most_rows(problem) and _has_room(cost, problem):
        return replace(cost, seconds=math.inf)
    return cost


def _has_room(cost: Estimate, problem: Problem) -> bool:
    room = problem.room()
    return cost.bytes_per_rank <= room.one_rank and cost.bytes_total <= room.total


def check_size(problem: Problem) -> None:
    """Refuse a matrix whose entries the libraries cannot count."""
    n, most = problem.channels[0].H.n, _most_rows(problem)
    if n > most:
        raise ParergError(
            f"method dense can diagonalise {most:,} rows with these libraries' 32-bit counts, and "
            f"this problem needs {n:,}: use another method"
        )


def _most_rows(problem: Problem) -> int:
    return max(most_rows_alone(), most_rows_shared(problem.ranks) * HAS_SCALAPACK)


def uses_scalapack(problem: Problem) -> bool:
    """Return whether all ranks share each matrix, as they do if it is faster or one cannot."""
    n, ranks = problem.channels[0].H.n, problem.ranks
    if ranks == 1 or not HAS_SCALAPACK:
        return False
    if n > min(most_rows_alone(), most_rows_shared(ranks)):
        return n > most_rows_alone()
    alone = _cost(problem, False)
    return not _has_room(alone, problem) or _cost(problem, True).seconds < alone.seconds


def _cost(problem: Problem, scalapack: bool) -> Estimate:
    n, count, ranks = problem.channels[0].H.n, len(problem.channels), problem.ranks
    overlap = any(channel.S is not None for channel in problem.channels)
    scalar = np.dtype(PETSc.ScalarType)
    work, array = float(n) ** 3 * (3.5 if COMPLEX_PETSC else 1), scalar.itemsize * n**2
    if scalapack:
        seconds = count * SCALAPACK_SECONDS[overlap] * work / min(ranks, 1 + n / ROWS_PER_RANK)
        total = (SCALAPACK_ARRAYS[overlap] + count - 1) * array
        return Estimate(seconds, total, total / ranks)
    seconds = math.ceil(count / ranks) * LAPACK_SECONDS[overlap] * work
    seconds /= speed_up(n, cores_for(problem.comm, count))
    one, waiting = LAPACK_ARRAYS[overlap] * array, max(count - ranks, 0) * array
    return Estimate(seconds, min(count, ranks) * one + waiting, one + waiting / ranks)

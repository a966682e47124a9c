"""Predicts the time and memory of a run, from the symbolic analysis."""

from __future__ import annotations

import math

import numpy as np

from parerg.greens.matrices import Matrices
from parerg.greens.pencils import Pencils
from parerg.greens.search import most_vectors
from parerg.linalg.selinv.cost import Work
from parerg.linalg.selinv.native import LANES
from parerg.methods.contract import Estimate, Problem
from parerg.numerics.rational_step import pole_count
from parerg.parallel.teams import Teams

# Seconds, on the core of tree.py's figures. One step of a window's vector takes these for each
# entry of the factor, for each row, and for each entry of an overlap.
SOLVE_PER_ENTRY, SOLVE_PER_ROW, SOLVE_PER_OVERLAP = 3e-10, 4e-8, 3e-10
PER_ENTRY, START = 4e-7, 0.028  # for each entry of the pattern outside the kernels, and for a run
# Doubling a window saves a third of a batch, and costs 16 solves for each further level. So it
# pays up to this many levels for each solve that fits in the time of a batch.
LEVELS_PER_SOLVE = 0.03
MOST_IN_WINDOW = 48
# Where a batch takes less than this, a window of this many levels is diagonalised in any case,
# since it gives homo and lumo to all digits.
CHEAP_BATCH, CHEAP_WINDOW = 2e-3, 8
SEARCH_BATCHES = (1.0, 1.3)  # the counts for mu, in batches: with large fronts, and in lanes
BYTES_PER_ENTRY = 90  # of the pattern: the tree's lists, H and S in both orders, and the sums
BYTES_PER_ROW = 100  # the fronts' lists, and Lanczos' vectors
# For each row of a window's vector, beyond the memory of the sums, which are made after it.
BYTES_PER_VECTOR = 8
BLAS_BYTES = 6e6  # the buffers that large products touch
BYTES_TO_ORDER = 70  # on rank 0, for each entry of the whole pattern


def window_levels(work: Work, overlap: bool, ranks: float) -> int:
    """The most levels that a window should hold. For none, counting alone is faster."""
    levels = min(
        int(LEVELS_PER_SOLVE * work.seconds * ranks / _solve_seconds(work, overlap)), MOST_IN_WINDOW
    )
    if work.seconds < CHEAP_BATCH:
        return max(levels, CHEAP_WINDOW)
    return levels if levels >= 3 else 0


def _solve_seconds(work: Work, overlap: bool) -> float:
    products = SOLVE_PER_OVERLAP * work.nonzeros * overlap
    return SOLVE_PER_ENTRY * work.entries + SOLVE_PER_ROW * work.rows + products


def least_seconds(problem: Problem) -> float:
    """A lower bound that needs no analysis."""
    entries = problem.comm.allreduce(sum(c.pattern.local.nnz for c in problem.channels))
    return START + PER_ENTRY * entries / problem.comm.size


def estimate(problem: Problem) -> Estimate:
    """The factor's work and memory are exact. The number of poles is that of a metal whose levels
    are evenly spaced, and pivoting is not foreseen. Collective."""
    comm, n = problem.comm, problem.channels[0].H.n
    pencils = Pencils(Teams(comm), problem.reuse)
    plans = [pencils.analysis(Matrices.of(c.H, c.S, c.pattern)) for c in problem.channels]
    work, tol = plans[0].work, problem.tol
    levels = window_levels(work, problem.channels[0].S is not None, comm.size)
    gap = max(max(levels, 0.5) / (n * len(plans)), math.sqrt(tol) / 10)
    poles = pole_count(gap, 1.0, 0.04 * math.sqrt(tol), 0.2 * tol)
    batches = poles / LANES + float(np.interp(work.lane_share, [0, 1], SEARCH_BATCHES))
    seconds = batches * sum(plan.work.seconds for plan in plans) + least_seconds(problem)
    seconds *= problem.points

    needs: dict[object, int] = {}
    solves = levels or problem.states or any(channel.S for channel in problem.channels)
    for plan in dict.fromkeys(plans):
        arrays = plan.layout.needs_to_solve if solves else plan.layout.needs
        needs |= {name: max(size, needs.get(name, 0)) for name, size in arrays.items()}
    rows, sides = problem.channels[0].H.local.shape[0], plans[0].sides
    entries = sum(channel.pattern.local.nnz for channel in problem.channels)
    vectors = most_vectors(max(levels, problem.states)) if levels or problem.states else 0
    own = sum(needs.values()) + BYTES_PER_ROW * rows + BLAS_BYTES * (work.lane_share < 1)
    own += sides * (BYTES_PER_ENTRY * entries + BYTES_PER_VECTOR * rows * vectors)
    whole = comm.allreduce(problem.channels[0].pattern.local.nnz)
    peaks = comm.allgather(max(own, BYTES_TO_ORDER * whole * (comm.rank == 0)))
    return Estimate(seconds, float(sum(peaks)), float(max(peaks)))

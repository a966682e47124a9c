"""A job's H(k) and S(k), one after another: divided among the ranks, or whole if they are small."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from parerg.driver.job import Job
from parerg.driver.mesh import at_points
from parerg.driver.options import LOOSEST
from parerg.driver.periodic import periodic
from parerg.driver.scaling import Posed, problem_of
from parerg.errors import ParergError
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.whole import whole
from parerg.methods.contract import Problem
from parerg.methods.dense.bloch import above_cutoff
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.memory import available
from parerg.parallel.runtime import MPI
from parerg.reuse import Reuse

# Up to this many orbitals, LAPACK takes no longer than the factors and their bookkeeping do.
SMALL = 300
BYTES_PER_ELEMENT = 16 * 8  # of a dense matrix: H, S, the vectors and LAPACK's work space
# Between two looks at the clock, each rank diagonalises matrices with about this sum of n^3.
WORK_PER_ROUND, MOST_PER_ROUND = 10**8, 256


def diagonalises(job: Job) -> bool:
    """Whether each k-point is diagonalised, rather than eliminated."""
    options = job.options
    if options.method == "dense" or (options.overlap_cutoff and job.S):
        return True
    return options.method != "poles" and job.n <= SMALL


def mesh_of(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The k-points and their weights. A job without a mesh has Gamma alone."""
    return (job.mesh.points, job.mesh.weights) if job.mesh else (np.zeros((1, 3)), np.ones(1))


def problem_at(job: Job, points: np.ndarray, channels: list[int], weights: list[float]) -> Problem:
    """The problem that has these channels at each of the `points` in turn. Collective."""
    whole = problem_of(job, Reuse())
    crystal = replace(
        whole, channels=tuple(replace(whole.channels[c], weight=1.0) for c in channels)
    )
    problem = at_points(crystal, points, np.ones(len(points)))
    weighted = (replace(c, weight=w) for c, w in zip(problem.channels, weights, strict=True))
    return Posed(replace(problem, channels=tuple(weighted))).problem


class WholeMatrices:
    """A copy of the job's matrices on each rank, which then works alone. Made collectively."""

    def __init__(self, job: Job) -> None:
        need, room = BYTES_PER_ELEMENT * job.n**2, available(job.comm)
        if need > min(room.one_rank, room.total / job.comm.size):
            raise ParergError(
                f"diagonalising {job.n} orbitals takes {need / 1e9:.3g} GB on each rank, and "
                f"{room.total / 1e9:.3g} GB is free for all: use method poles, or fewer ranks"
            )
        self._H, self._S = ([_copy(periodic(A)) for A in own] for own in (job.H, job.S))
        self._cutoff, self._tol = job.options.overlap_cutoff, min(job.options.tol, LOOSEST)
        self.per_round = job.comm.size * int(np.clip(WORK_PER_ROUND // job.n**3, 1, MOST_PER_ROUND))

    def eigenpairs(self, k: np.ndarray, channel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ascending energies, their vectors V, and S V, for orbitals that are scaled to norm 1."""
        H = self._H[channel].at(k).local.toarray()
        if not self._S:
            energies, V = np.linalg.eigh(H)
            return energies, V, V
        S = self._S[channel % len(self._S)]
        scale = np.outer(*2 * [S.local.diagonal().real ** -0.5])
        H, overlap = scale * H, scale * S.at(k).local.toarray()
        if self._cutoff:
            (energies,), (V,) = above_cutoff(H[None], overlap[None], self._cutoff)
            energies, V = energies[~np.isnan(energies)], V[:, ~np.isnan(energies)]
        else:
            # Rounding moves a level by about eps dE times the condition number of S.
            lowest, highest = np.linalg.eigvalsh(overlap)[[0, -1]]
            if RESOLUTION * highest > np.sqrt(self._tol) * lowest:
                raise refusal(lowest, highest, self._tol)
            energies, V = linalg.eigh(H, overlap)
        return energies, V, overlap @ V


def _copy(A: PeriodicRows) -> PeriodicRows:
    return PeriodicRows(whole(A), np.array([0, A.n]), MPI.COMM_SELF, A.shifts)

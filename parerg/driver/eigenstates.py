"""All eigenstates of a job's matrices, for the densities of states of small cells.

Each rank holds the whole cell, and diagonalises its own stacks of k-points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from parerg.driver.job import Job
from parerg.driver.periodic import periodic
from parerg.driver.spectral import full_states, mesh_of
from parerg.driver.tasks import Tasks, bloch_sum
from parerg.errors import ParergError
from parerg.greens.scale import Scale, orbital_scales, scaled
from parerg.linalg.patterns import diagonal, identity, norm, union
from parerg.linalg.periodic import PeriodicRows, phases
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Monitor, State
from parerg.methods.dense.bloch import WholeCell
from parerg.numerics.overlap import RESOLUTION
from parerg.parallel.memory import available

T = TypeVar("T")

ARRAYS = 8  # of n x n numbers at the peak: H, S, the vectors and LAPACK's work space
# Seconds for each n^3 of a real matrix, without and with an overlap, and for each n^2.
PER_CUBE, PER_SQUARE = (1.2e-10, 2.5e-10), 1e-7
COMPLEX_FACTOR = 3.5
STACK_ELEMENTS = 2**17  # of the matrices that are diagonalised in one call, for some 0.1 s
GENERAL_POINT = np.sqrt([2.0, 3.0, 5.0]) / 12  # of the zone, where no symmetry cancels couplings
# An overlap multiplies the rounding error by a vector's squared length, which is seldom more.
LONGEST = 30


def scale_and_rounding(job: Job) -> tuple[Scale, float]:
    """Return the scale of a job's energies, and how far LAPACK may move an eigenvalue. Collective.

    LAPACK's error is in proportion to the largest entry of H, so that a wall blurs all other
    states. An elimination does not suffer from that.
    """
    pairs = []
    for c, H in enumerate(job.H):
        S = (overlap := job.overlap(c)) and bloch_sum(overlap, GENERAL_POINT)
        d = orbital_scales(S)
        pairs.append((scaled(bloch_sum(H, GENERAL_POINT), d), S and scaled(S, d)))
    scale = Scale.of(pairs)
    size = max(
        norm(Rows((H.local - scale.origin * (S or identity(H)).local).tocsr(), H.cuts, H.comm))
        for H, S in pairs
    )
    return scale, RESOLUTION / 4 * size * (LONGEST if job.S else 1)


def dense_seconds(job: Job, rounding: float) -> float:
    """Predict the time of all diagonalisations. Collective.

    It is infinite if they do not fit, or may move an eigenvalue by more than `rounding`.
    """
    if _shortage(job) or scale_and_rounding(job)[1] > rounding:
        return math.inf
    each = PER_CUBE[bool(job.S)] * job.n**3 * (COMPLEX_FACTOR if _is_complex(job) else 1)
    return math.ceil(len(full_states(job)) / job.comm.size) * (each + PER_SQUARE * job.n**2)


def _is_complex(job: Job) -> bool:
    matrices = (*job.H, *job.S)
    return bool((2 * mesh_of(job)[0] % 1).any()) or any(A.local.dtype.kind == "c" for A in matrices)


def _shortage(job: Job) -> str | None:
    need, room = ARRAYS * (16 if _is_complex(job) else 8) * job.n**2, available(job.comm)
    if need <= min(room.one_rank, room.total / min(job.comm.size, len(full_states(job)))):
        return None
    return (
        f"diagonalising {job.n} orbitals takes {need / 1e9:.3g} GB on a rank, and "
        f"{room.total / 1e9:.3g} GB is free for all: use another method"
    )


@dataclass(frozen=True)
class Stack:
    """The eigenstates of one channel at several k-points, whose `phases` are exp(2 pi i k.R).

    `vectors[p, :, m]` has the energy `energies[p, m]`, which rounding may have moved by
    `noise[p, m]`. When full it holds `weights[p, m]` electrons: none if the overlap's cut-off has
    left it out.
    """

    channel: int
    phases: np.ndarray
    energies: np.ndarray
    vectors: np.ndarray
    noise: np.ndarray
    weights: np.ndarray

    def shares(self, matrices: list[Rows]) -> np.ndarray:
        """Return Re[v_i* (A v)_i], shaped as the vectors, for the channel's whole matrix A.

        Their sum over the orbitals i is the expectation value of A. For the overlap they are
        Mulliken's shares, and so they are for an empty list, which stands for the unit matrix.
        """
        V = self.vectors
        if not matrices:
            return abs(V) ** 2
        A, (points, n, _) = periodic(matrices[self.channel % len(matrices)]), V.shape
        block, column = A.blocks()
        first = np.arange(points)[:, None]
        ends = np.r_[0, (A.local.indptr[1:] + len(column) * first).ravel()]
        parts = (self.phases[:, block] * A.local.data).ravel(), (column + n * first).ravel(), ends
        all_points = sparse.csr_matrix(parts, shape=(points * n, points * n))
        return (V.conj() * (all_points @ V.reshape(points * n, -1)).reshape(V.shape)).real


class Eigenstates:
    """A job whose every rank is a team of its own. It is made collectively."""

    def __init__(self, job: Job) -> None:
        if shortage := _shortage(job):
            raise ParergError(shortage)
        self._job, self._points, self._weights = job, mesh_of(job)[0], full_states(job)
        self.tasks = Tasks(job, len(self._weights), alone=True)
        self._cell: tuple[int, WholeCell] | None = None

    def run(
        self,
        title: str,
        done: np.ndarray,
        work: Callable[[Stack], T],
        collect: Callable[[dict[int, T], dict[int, int]], None],
        state: Callable[[], State],
        monitor: Monitor,
    ) -> None:
        """Call `work` for stacks of all matrices that are not `done`, as `Tasks.run` does."""
        job, channels = self._job, len(self._job.H)
        entries = max(A.local.nnz for A in self.tasks.H)
        size = min(STACK_ELEMENTS // max(job.n**2, entries), len(self._points) // job.comm.size)
        stacks = []
        for channel in range(channels):
            own = channel + channels * np.flatnonzero(~done[channel::channels])
            stacks += [own[at : at + max(size, 1)] for at in range(0, len(own), max(size, 1))]

        def mark(results: dict[int, T], finished: dict[int, int]) -> None:
            collect(results, finished)
            for task in finished:
                done[stacks[task]] = True

        todo = np.zeros(len(stacks), bool)
        self.tasks.run(title, todo, lambda at: work(self._stack(stacks[at])), mark, state, monitor)

    def _stack(self, matrices: np.ndarray) -> Stack:
        points, channels = np.divmod(matrices, len(self._job.H))
        channel, overlaps = int(channels[0]), self.tasks.S
        H: PeriodicRows = periodic(self.tasks.H[channel])
        S = periodic(overlaps[channel % len(overlaps)]) if overlaps else None
        if self._cell is None or self._cell[0] != channel:
            pattern = union([H, identity(H), *filter(None, [S])])
            self._cell = channel, WholeCell(Channel(H, S, pattern, 1.0), len(H.shifts))
        turned = phases(self._points[points] @ H.shifts.T)
        found = self._cell[1].bands(turned, self._job.options.overlap_cutoff, self.tasks.tol)
        kept = ~np.isnan(found.energies)
        return Stack(
            channel,
            turned,
            np.where(kept, found.energies, 0),
            found.vectors / np.sqrt(diagonal(S))[:, None] if S else found.vectors,
            np.where(kept, found.noise, 0),
            self._weights[matrices, None] * kept,
        )

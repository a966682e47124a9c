"""A periodic job on its mesh of k-points, and the way back to real space.

    rho(R) = sum_k w_k exp(-2 pi i k.R) rho(k)

`dense` deals whole k-points to the ranks. For every other method, and for a cell that one rank
cannot diagonalise, each k-point is a channel on all ranks.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from parerg.driver.job import Job
from parerg.driver.periodic import periodic
from parerg.driver.scaling import Posed, pattern_of, problem_of
from parerg.linalg.patterns import union, values_at
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.methods import dense
from parerg.methods.contract import Channel, Estimate, Monitor, Problem, Solution
from parerg.methods.registry import METHODS, Method
from parerg.numerics.kmesh import Mesh
from parerg.parallel.memory import available
from parerg.reuse import Reuse

# A further k-point takes this much for each entry: H(k), S(k), their copies, and rho(k).
BYTES_PER_ENTRY = 260


class PosedOnMesh(Posed):
    """`problem` is that of one k-point, which stands for all in checks and estimates."""

    def __init__(self, job: Job, mesh: Mesh, reuse: Reuse) -> None:
        channels = [
            Channel(H, job.overlap(c), pattern_of(job, c), job.weights[c])
            for c, H in enumerate(job.H)
        ]
        self._job, self._mesh, self._crystal = job, mesh, problem_of(job, channels, reuse)
        super().__init__(self._at(mesh.points[mesh.weights.argmax()][None]), reuse, job.weights)

    def _at(self, points: np.ndarray) -> Job:
        """The job whose channels are those of the crystal at each of the `points` in turn."""
        job, crystal = self._job, self._crystal.channels
        return replace(
            job,
            H=[periodic(c.H).at(k) for k in points for c in crystal],
            S=[periodic(c.S).at(k) for k in points for c in crystal if c.S],
            observables={},
            pattern=union([periodic(c.pattern).folded[0] for c in crystal]),
            options=replace(job.options, electrons=job.electrons, filling=None, weights=None),
        )

    @cached_property
    def _dealt(self) -> Estimate | None:
        """The cost of dealing the k-points to the ranks, if that is how `dense` does it."""
        cost, room = dense.estimate_on_mesh(self._crystal, self._mesh), available(self._job.comm)
        fits = cost.bytes_total <= room.total and cost.bytes_per_rank <= room.one_rank
        return cost if fits and np.isfinite(cost.seconds) else None

    def estimate(self, method: Method) -> Estimate:
        if method is METHODS["dense"] and self._dealt:
            return self._dealt
        one, points = super().estimate(method), len(self._mesh)
        entries = sum(channel.pattern.local.nnz for channel in self.problem.channels)
        more = self._job.comm.allgather((points - 1) * BYTES_PER_ENTRY * entries)
        return Estimate(
            points * one.seconds, one.bytes_total + sum(more), one.bytes_per_rank + max(more)
        )

    def solve(self, method: Method, monitor: Monitor) -> Solution:
        if method is METHODS["dense"] and self._dealt:
            return dense.run_on_mesh(self._crystal, self._mesh, monitor)
        weights = np.outer(self._mesh.weights, self._job.weights).ravel().tolist()
        posed = Posed(self._at(self._mesh.points), self._crystal.reuse, weights)
        method.check(posed.problem)
        solution = posed.solve(method, monitor)
        return replace(
            solution,
            density=_in_real_space(solution.density, self._crystal, self._mesh),
            energy_density=solution.energy_density
            and _in_real_space(solution.energy_density, self._crystal, self._mesh),
        )


def _in_real_space(at_k: list[Rows], crystal: Problem, mesh: Mesh) -> list[Rows]:
    """For each channel of the crystal, the Fourier sum of its matrices among `at_k`."""
    found: list[Rows] = []
    for c, channel in enumerate(crystal.channels):
        pattern: PeriodicRows = periodic(channel.pattern)
        (folded, place), r = pattern.folded, pattern.blocks()[0]
        total = np.zeros(pattern.local.nnz, complex)
        for p, A in enumerate(at_k[c :: len(crystal.channels)]):
            phases = mesh.phases(pattern.shifts, np.array([p]))[0]
            total += (mesh.weights[p] * phases.conj())[r] * values_at(A, folded)[place]
        found.append(pattern.with_values(total.real.copy() if mesh.halved else total))
    return found

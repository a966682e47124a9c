"""A periodic job on its mesh of k-points, and the way back to real space.

    rho(R) = sum_k w_k exp(-2 pi i k.R) rho(k)

`dense` deals whole k-points to the ranks. For every other method, and for a cell that one rank
cannot diagonalise, each k-point is a channel.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from parerg.driver.periodic import periodic
from parerg.driver.scaling import Posed
from parerg.linalg.patterns import union, values_at
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.methods import dense
from parerg.methods.contract import Channel, Estimate, Monitor, Problem, Solution
from parerg.methods.registry import METHODS, Method
from parerg.numerics.kmesh import Mesh

# A further k-point takes this much for each entry: H(k), S(k), their copies, and rho(k).
BYTES_PER_ENTRY = 260


class PosedOnMesh(Posed):
    """`problem` is that of one k-point, which stands for all in checks and estimates."""

    def __init__(self, crystal: Problem, mesh: Mesh) -> None:
        self._crystal, self._mesh = crystal, mesh
        typical = at_points(crystal, mesh.points[mesh.weights.argmax()][None], np.ones(1))
        super().__init__(replace(typical, points=len(mesh)))

    @cached_property
    def _dealt(self) -> Estimate | None:
        """The cost of dealing the k-points to the ranks, if that is how `dense` does it."""
        cost, room = dense.estimate_on_mesh(self._crystal, self._mesh), self._crystal.room()
        fits = cost.bytes_total <= room.total and cost.bytes_per_rank <= room.one_rank
        return cost if fits and np.isfinite(cost.seconds) else None

    def estimate(self, method: Method) -> Estimate:
        if method is METHODS["dense"] and self._dealt:
            return self._dealt
        one, points, ranks = super().estimate(method), len(self._mesh), self.problem.ranks
        entries = self.problem.comm.allreduce(
            sum(c.pattern.local.nnz for c in self.problem.channels)
        )
        more = (points - 1) * BYTES_PER_ENTRY * entries
        return replace(
            one,
            seconds=one.seconds * (1 if method.shares_channels else points),
            bytes_total=one.bytes_total + more,
            bytes_per_rank=one.bytes_per_rank + more / ranks,
        )

    def solve(self, method: Method, monitor: Monitor) -> Solution:
        if method is METHODS["dense"] and self._dealt:
            return dense.run_on_mesh(self._crystal, self._mesh, monitor)
        posed = Posed(at_points(self._crystal, self._mesh.points, self._mesh.weights))
        method.check(posed.problem)
        solution = posed.solve(method, monitor)
        return replace(
            solution,
            density=_in_real_space(solution.density, self._crystal, self._mesh),
            energy_density=solution.energy_density
            and _in_real_space(solution.energy_density, self._crystal, self._mesh),
        )


def at_points(crystal: Problem, points: np.ndarray, shares: np.ndarray) -> Problem:
    """Return the problem whose channels are the crystal's at each of the k-`points` in turn.

    Each point multiplies the channels' weights by its share. All channels get one pattern.
    """
    pattern = union([periodic(channel.pattern).folded[0] for channel in crystal.channels])
    channels = (
        Channel(periodic(c.H).at(k), c.S and periodic(c.S).at(k), pattern, float(share) * c.weight)
        for k, share in zip(points, shares, strict=True)
        for c in crystal.channels
    )
    return replace(crystal, channels=tuple(channels))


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

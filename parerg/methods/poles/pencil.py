"""One channel's H - z S: its counts of levels and its resolvent, pivoted if need be."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.patterns import identity, product, stored_on
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.pivoting import pivoted
from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.resolvent import Resolvent, Workspace
from parerg.linalg.selinv.solver import Solver
from parerg.methods.contract import Channel, Problem
from parerg.methods.poles.budget import EPSILON, Budget
from parerg.parallel.comm import summed
from parerg.parallel.events import phase
from parerg.parallel.memory import available

# The largest multiplier that pivoting allows. A lower one delays more rows, and so costs more.
THRESHOLD = 30.0


class Analyses(list[Analysis]):
    """The record of a `Reuse` that holds the last problem's analyses."""


def analyses(problem: Problem) -> list[Analysis]:
    """One for each channel. Channels with one pattern share it, and so do the steps of a loop."""
    known, found = problem.reuse.record(Analyses), list[Analysis]()
    for channel in problem.channels:
        sides = 1 + any(np.iscomplexobj(A.local.data) for A in (channel.H, channel.S) if A)
        tried = dict.fromkeys([*found, *known])
        match = next((old for old in tried if old.serves(channel.pattern, sides)), None)
        found.append(match or Analysis(channel.pattern, sides))
    known[:] = found
    return found


class Pencil:
    """`H` and `S` are the values on `pattern`, with H in the budget's units. All is collective."""

    def __init__(
        self,
        channel: Channel,
        analysis: Analysis,
        budget: Budget,
        workspace: Workspace,
        pulse: Pulse,
    ) -> None:
        self.pattern, self.weight, self.comm = channel.pattern, channel.weight, channel.H.comm
        self.has_overlap, self.n = channel.S is not None, channel.H.n
        self.dtype = np.dtype(float if analysis.sides == 1 else complex)
        self.S = stored_on(channel.S or identity(channel.H), self.pattern).local.data
        self.H = (
            stored_on(channel.H, self.pattern).local.data - budget.origin * self.S
        ) / budget.unit
        self._resolvent: Callable[[Analysis], Resolvent] = lambda plan: Resolvent(
            plan, self.H, self.S, workspace, pulse
        )
        self.plain = self._resolvent(analysis)
        self._pivoted: tuple[complex, Resolvent] | None = None

    def pivoted_at(self, z: complex) -> Resolvent:
        """A resolvent that is stable at z, and at the poles further out from Re z."""
        if self._pivoted is None or not _serves(self._pivoted[0], z):
            self._pivoted = None
            self.plain.workspace.clear()
            analysis = pivoted(self.plain, z, THRESHOLD)
            check_room(analysis, "method poles has to pivot here, which")
            self._pivoted = z, self._resolvent(analysis)
        return self._pivoted[1]

    def solver_at(self, z: complex, perturbation: float) -> Solver:
        """The factor at z, pivoted if the plain one's rounding could change H by more than that."""
        solver = Solver(self.plain, z)
        if 20 * EPSILON * solver.inertia.growth[0] <= perturbation:
            return solver
        return Solver(self.pivoted_at(z), z)

    def count(self, energies: np.ndarray, resolution: float) -> np.ndarray:
        """The number of levels below each energy. One within `resolution` may go either way."""
        # So small an imaginary part changes nothing, but keeps a pivot from being exactly 0.
        return self._inertia(energies + 1j * EPSILON * resolution, resolution, False).real

    def log_det(self, z: np.ndarray, resolution: float) -> np.ndarray:
        """ln det(H - z S), for levels that have moved by `resolution` at most."""
        return self._inertia(z, resolution, True)

    def _inertia(self, z: np.ndarray, resolution: float, logarithms: bool) -> np.ndarray:
        """Each energy tries the plain order, then the last pivots, and then pivots of its own."""
        found, doubtful = np.zeros(len(z), complex), np.ones(len(z), bool)

        def attempt(resolvent: Resolvent) -> None:
            open_ = np.flatnonzero(doubtful)
            for first in range(0, len(open_), LANES):
                at = open_[first : first + LANES]
                with phase("Count"):
                    inertia = (
                        resolvent.inertia(z[at], True) if logarithms else resolvent.count(z[at])
                    )
                found[at] = inertia.log_det if logarithms else inertia.negative
                doubtful[at] = ~(4 * EPSILON * inertia.growth <= resolution)

        last = [self._pivoted] if self._pivoted else []
        # Beside the energy of the last pivots, the plain order would only fail again.
        if not (last and (abs(z - last[0][0].real) <= 1e4 * resolution).all()):
            attempt(self.plain)
        for _, resolvent in last:
            attempt(resolvent)
        del last
        while doubtful.any():
            worst = np.flatnonzero(doubtful)[z[doubtful].imag.argmin()]
            attempt(self.pivoted_at(complex(z[worst].real, max(z[worst].imag, resolution))))
            doubtful[worst] = False  # This is as accurate as the rounding of H allows.
        return found

    @cached_property
    def times_H(self) -> Callable[[np.ndarray], np.ndarray]:
        """V -> H V."""
        return product(self.pattern.with_values(self.H), tuned=True)

    @cached_property
    def overlap(self) -> Callable[[np.ndarray], np.ndarray]:
        """V -> S V."""
        if not self.has_overlap:
            return lambda V: V
        return product(self.pattern.with_values(self.S), tuned=True)

    def traces(self, rho: np.ndarray) -> np.ndarray:
        """Tr(rho S) and Tr(rho H), with the channel's weight, for values on the pattern."""
        own = [(rho * A.conj()).real.sum() for A in (self.S, self.H)]
        return self.weight * summed(self.comm, np.array(own))

    def noise(self, columns: int) -> np.ndarray:
        """This rank's rows of random vectors of variance 1, the same on any number of ranks."""
        generator = np.random.Generator(np.random.PCG64(1).advance(self.pattern.start * columns))
        uniform = generator.random((self.pattern.local.shape[0], columns))
        return (np.sqrt(12) * (uniform - 0.5)).astype(self.dtype, copy=False)


def _serves(planned: complex, z: complex) -> bool:
    """Pivots chosen at one energy serve all that lie further from the axis, and not far aside."""
    return z.imag >= planned.imag and abs(z.real - planned.real) <= z.imag


def check_room(analysis: Analysis, purpose: str) -> None:
    """Refuse a factor that no prediction has foreseen, if it does not fit. Collective."""
    needs = analysis.comm.allgather(sum(analysis.layout.needs_to_solve.values()))
    room = available(analysis.comm)
    for need, free, where in (
        (sum(needs), room.total, "in all"),
        (max(needs), room.one_rank, "on one rank"),
    ):
        if need > free:
            raise ParergError(
                f"{purpose} needs {need / 1e9:.3g} GB of memory {where}, and {free / 1e9:.3g} GB "
                "is free: use more nodes"
            )

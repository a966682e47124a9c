"""The pencil z S - H: counts of its eigenvalues, entries of its inverse G(z), and solves.

An elimination in the plain order is fastest, but may meet a small pivot and lose digits. So each
result is checked, and repeated with pivoting if it fails. `Pencil.until_stable` is that policy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parerg.errors import ParergError
from parerg.greens.factor import Factor
from parerg.greens.matrices import Matrices
from parerg.greens.scale import EPSILON, Scale, entry_scales
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.pivoting import pivoted
from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.resolvent import Resolvent, Selected, Workspace
from parerg.linalg.selinv.solver import Solver
from parerg.parallel.events import phase
from parerg.parallel.memory import available

# The largest multiplier that pivoting allows. A lower one delays more rows, and so costs more.
THRESHOLD = 30.0
# On lattices that resonate, the error of Im z G(z) stayed below this many times the residual.
ERROR_OVER_RESIDUAL = 10

# attempt(resolvent, which, stable) computes the energies of the indices `which`, and returns for
# each whether it has passed the check. If `stable`, the pivots were chosen for those energies.
Attempt = Callable[[Resolvent, np.ndarray, bool], np.ndarray | bool]


@dataclass
class Orders:
    """The `plain` order of elimination of a pattern, and the last `pivoted` one of a pencil."""

    plain: Analysis
    pivoted: Analysis | None = None


class Pencil(Matrices):
    """z S - H, for energies z on or above the real axis, in H's units. All is collective.

    The kernels get d (H - origin S) d / unit and d S d, with the origin and the unit of `scale`
    and the orbitals' scales d, if any. `Pencils.of` chooses all these.
    """

    def __init__(
        self,
        matrices: Matrices,
        orders: Orders,
        workspace: Workspace,
        pulse: Pulse,
        scale: Scale,
        d: np.ndarray | None = None,
    ) -> None:
        super().__init__(matrices.pattern, matrices.H, matrices.S, matrices.has_overlap)
        self.orders, self.workspace, self.pulse = orders, workspace, pulse
        self.scale, self.d = scale, d
        self.entry_scales = None if d is None else entry_scales(self.pattern, d)
        self.plain = self._resolvent(orders.plain)
        self._pivoted: Resolvent | None = None
        self._pivoted_at: complex | None = None  # None for pivots that another H has left

    def count(self, energies: np.ndarray, resolution: float | np.ndarray) -> np.ndarray:
        """Return the number of eigenvalues below each real energy, by Sylvester's law of inertia.

        An eigenvalue within `resolution` of an energy may be counted on either side.
        """
        # So small an imaginary part changes nothing, but keeps a pivot from being exactly 0.
        z = energies + 1j * EPSILON * resolution
        return self._inertia(z, resolution, False).real.astype(np.int64)

    def log_det(self, z: np.ndarray, resolution: float) -> np.ndarray:
        """Return the sum of ln(e - z) over all eigenvalues e, up to a real constant.

        It is exact for eigenvalues that have moved by `resolution` at most.
        """
        return self._inertia(z, resolution, True)

    def select(
        self,
        z: np.ndarray,
        weights: np.ndarray,
        good: Callable[[Selected], bool],
        *,
        pivot_at: complex | None = None,
        pivot: bool = False,
        logarithms: bool = False,
    ) -> tuple[Selected, bool]:
        """Return sums of G on the pattern, and whether they took pivots of their own.

        For each row of `weights`, the sum is the Hermitian part of sum_j weights[j] G(z_j), over up
        to `LANES` energies. With it come Tr(G S) and the residuals at each energy. If they are not
        `good`, or if `pivot` is set, the pivots are chosen at `pivot_at`, by default the energy
        nearest the axis. They serve all energies above it that are no further aside than above.
        """
        unit, found = self.scale.unit, list[tuple[Selected, bool]]()

        def attempt(resolvent: Resolvent, _which: np.ndarray, stable: bool) -> bool:
            found.clear()  # The sums of a failed attempt would double the memory.
            found.append((resolvent.select(self.reduced(z), -weights / unit, logarithms), stable))
            return stable or good(found[0][0])

        innermost = z[z.imag.argmin()] if pivot_at is None else pivot_at
        with phase("Poles"):
            self.until_stable(np.array([innermost]), attempt, not pivot, not pivot)
        selected, stable = found[0]
        for values in selected.sums if self.entry_scales is not None else ():
            values *= self.entry_scales
        return replace(selected, trace=-selected.trace / unit), stable

    def solver_at(self, z: complex, perturbation: float) -> Factor:
        """Return G(z) as a factor, pivoted if rounding could change H by more than that much."""
        found: list[Solver] = []

        def attempt(resolvent: Resolvent, _which: np.ndarray, _stable: bool) -> bool:
            found[:] = [Solver(resolvent, complex(self.reduced(np.array(z))))]
            return bool(20 * EPSILON * self.scale.unit * found[0].inertia.growth[0] <= perturbation)

        self.until_stable(np.array([complex(z.real, max(z.imag, perturbation))]), attempt)
        return Factor(found[0], -1 / self.scale.unit, self.d)

    def until_stable(
        self,
        z: np.ndarray,
        attempt: Attempt,
        plain: bool = True,
        last: bool = True,
        sigma: np.ndarray | None = None,
    ) -> None:
        """Try each energy in the `plain` order, then with the `last` pivots, then with its own.

        What its own pivots give is as accurate as the rounding of H allows, and is accepted.
        `sigma[j]` is a self-energy at z[j], as values on the pattern in the kernels' units.
        """
        doubtful = np.ones(len(z), bool)

        def make(resolvent: Resolvent, stable: bool) -> None:
            which = np.flatnonzero(doubtful)
            if len(which):
                doubtful[which] = ~np.asarray(attempt(resolvent, which, stable))

        if plain:
            make(self.plain, False)
        if last and self.orders.pivoted and doubtful.any() and not self._serves(z[doubtful]).any():
            self._pivoted = self._pivoted or self._resolvent(self.orders.pivoted)
            make(self._pivoted, False)
        while doubtful.any():
            served = doubtful & self._serves(z)
            worst = np.flatnonzero(served if served.any() else doubtful)
            worst = worst[z[worst].imag.argmin()]
            make(self._stable_at(z[worst], None if sigma is None else sigma[worst]), True)
            doubtful[worst] = False

    def reduced(self, z: np.ndarray) -> np.ndarray:
        """Return the energies in the kernels' units."""
        return (z - self.scale.origin) / self.scale.unit

    def _resolvent(self, analysis: Analysis) -> Resolvent:
        H, S = self.H, self.S
        if (self.scale.origin, self.scale.unit) != (0, 1):
            H = (H - self.scale.origin * S) / self.scale.unit
        if self.entry_scales is not None:
            H, S = H * self.entry_scales, S * self.entry_scales
        return Resolvent(analysis, H, S, self.workspace, self.pulse)

    def _serves(self, z: np.ndarray) -> np.ndarray:
        """Return which energies the last pivots are stable at: those above and not far aside."""
        if self._pivoted_at is None:
            return np.zeros(len(z), bool)
        return (z.imag >= self._pivoted_at.imag) & (abs(z.real - self._pivoted_at.real) <= z.imag)

    def _stable_at(self, z: complex, sigma: np.ndarray | None) -> Resolvent:
        """Return a resolvent that is stable at z, with new pivots unless the last ones serve.

        With a self-energy, the pivots of one energy are no more than a guess for another.
        """
        if self._pivoted is None or sigma is not None or not self._serves(np.array([z]))[0]:
            self._pivoted = self._pivoted_at = self.orders.pivoted = None
            self.workspace.clear()
            analysis = pivoted(self.plain, complex(self.reduced(np.array(z))), THRESHOLD, sigma)
            check_room(analysis, "the elimination has to pivot here, which")
            self.orders.pivoted = analysis
            self._pivoted = self._resolvent(analysis)
            self._pivoted_at = z if sigma is None else None
        return self._pivoted

    def _inertia(
        self, z: np.ndarray, resolution: float | np.ndarray, logarithms: bool
    ) -> np.ndarray:
        found, allowed = np.zeros(len(z), complex), np.broadcast_to(resolution, len(z))

        def attempt(resolvent: Resolvent, which: np.ndarray, _stable: bool) -> np.ndarray:
            growth = np.empty(len(z))
            for at in np.split(which, range(LANES, len(which), LANES)):
                with phase("Count"):
                    own = self.reduced(z[at])
                    inertia = resolvent.inertia(own, True) if logarithms else resolvent.count(own)
                found[at] = inertia.log_det if logarithms else inertia.negative
                growth[at] = inertia.growth
            return 4 * EPSILON * self.scale.unit * growth[which] <= allowed[which]

        # Beside the energy of the last pivots, the plain order would only fail again.
        last = self._pivoted_at
        beside = last is not None and (abs(z - last.real) <= 1e4 * allowed).all()
        self.until_stable(z.real + 1j * np.maximum(z.imag, allowed), attempt, not beside)
        return found


def check_room(analysis: Analysis, purpose: str) -> None:
    """Refuse a factor that no prediction has foreseen, if it does not fit. Collective."""
    needs = analysis.comm.allgather(analysis.needs(solves=True))
    room = available(analysis.comm)
    for need, free, where in (
        (sum(needs), room.total, "in all"),
        (max(needs), room.one_rank, "on one rank"),
    ):
        if need > free:
            raise ParergError(
                f"{purpose} needs {need / 1e9:.3g} GB of memory {where}, and {free / 1e9:.3g} GB "
                "is free: use more nodes, or fewer teams"
            )

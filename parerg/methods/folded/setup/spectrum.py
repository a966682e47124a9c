"""From the channels' matrices to a first guess of the Fermi level, and a plan for level 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parerg.linalg.graph.clumps import LONG_ROW
from parerg.methods.contract import Problem
from parerg.methods.folded.error import ProbingLimits, Thresholds
from parerg.methods.folded.filters.count import ElectronCount
from parerg.methods.folded.filters.series import (
    StepSeries,
    density_series,
    fermi_series,
    purified_series,
)
from parerg.methods.folded.filters.window import RESOLVED, Window
from parerg.methods.folded.setup import plan as model
from parerg.methods.folded.setup.hamiltonian import OrthogonalHamiltonian
from parerg.methods.folded.setup.plan import WIDTHS, Extent, Geometry, Plan
from parerg.methods.folded.setup.stochastic import (
    STEPS,
    light_cone,
    random_vectors,
)
from parerg.numerics.moments import ChebyshevMoments
from parerg.numerics.occupations import TAIL
from parerg.parallel.events import phase
from parerg.parallel.threads import cores_for

LOOKS = 3  # at the density of states, each as close as the plan before it needs
# A step of half-width a has the order beta / a. Counting needs fewer digits, and so only a share of
# that order: one that will do, the one that a count takes, and the one that a new look aims at.
ENOUGH, COUNTING, AIM = 0.6, 0.7, 0.75
# To count the few states of a window in a gap, the bands must not be blurred into it. That takes
# these multiples of the step's order, which a look may reach by this factor over the last.
SHARP_ENOUGH, SHARP_AIM, CLOSER = 1.5, 3.0, 4
GUESSED_RANGE = 1 / 6  # of a series' order: the hops that its entries reach, until that is measured
WIDENED = 2  # the probes that an overlap's further wanted entries need, over those without them
RESOLVING = 7  # the order times pi kT: the Fermi function's terms have then fallen to a thousandth
GAPPED = 0.02  # of the mean density of states: less than this at mu is a gap
DEVIATIONS = 3  # of the stochastic count, within which a Fermi level fits
FIRST_LOOK_ERROR = 1e-3  # of the states: what the first look's short series may miscount
COLDEST_SERIES = 0.3  # the Fermi function is tried as level 0 down to this share of `WIDTHS`


@dataclass(frozen=True)
class SpectralEstimate:
    """`bounds` enclose the spectrum, which is at least `width` wide.

    `mu` is a guess of the Fermi level, and `row_entries` of the entries in a row of level 0's step.
    `gapped` is whether the look found next to no states at mu.
    """

    bounds: tuple[float, float]
    width: float
    mu: float
    plan: Plan
    row_entries: float
    gapped: bool = False

    @property
    def radius(self) -> float:
        """Half the distance between the bounds."""
        return (self.bounds[1] - self.bounds[0]) / 2

    def energy(self, y: np.ndarray) -> np.ndarray:
        """The energies that the series of H see as y."""
        return sum(self.bounds) / 2 + self.radius * y


def room_for_eigenpairs(wanted: int) -> float:
    """The states that a window should resolve: spare ones, since they lie unevenly around mu."""
    return 1.5 * wanted + 4


def geometry_of(
    problem: Problem, hamiltonian: OrthogonalHamiltonian, bounds: tuple[float, float]
) -> Geometry:
    """Return what the cost of a run depends on. Collective."""
    ranks = problem.ranks
    H, steps = hamiltonian.H, hamiltonian.steps(bounds, problem.engine)
    with phase("Probe"):
        cone = light_cone(H, steps)
    sizes = H.n, steps.entries / H.n, H.local.dtype.itemsize // 8
    teams = model.team_count(H.n, ranks, problem.teams)
    return Geometry(*sizes, cone, ranks, cores_for(H.comm, 1), teams, problem.engine == "petsc")


class Survey:
    """Looks at the channels' spectra, which lie within `bounds` and are at least `width` wide.

    `attempt` sets the thresholds. All that a survey does is collective.
    """

    def __init__(
        self,
        problem: Problem,
        hamiltonians: list[OrthogonalHamiltonian],
        bounds: tuple[float, float],
        width: float,
        attempt: int,
        geometry: Geometry,
    ) -> None:
        self.problem, self.hamiltonians, self.geometry = problem, hamiltonians, geometry
        self.bounds, self.width, self.attempt = bounds, width, attempt
        self.middle, self.radius = sum(bounds) / 2, (bounds[1] - bounds[0]) / 2
        self._centre, self._channels = 0.0, list[ChebyshevMoments]()

    def estimate(
        self, tick: Callable[[], None], allowed: Callable[[Plan], bool] = lambda plan: True
    ) -> SpectralEstimate:
        """Look at the density of states, and again as closely as the best `allowed` plan needs."""
        problem, order = self.problem, 2 * STEPS
        with phase("Probe"):
            for _ in range(LOOKS):
                self._look(order, tick)
                plan = self._cheapest(self._guessed, allowed)
                needed = self._order(plan.width, plan.projects) if plan.width else 0
                sharp = not plan.projects and self.geometry.n > model.CACHED_ROWS / CLOSER
                if order >= (SHARP_ENOUGH if sharp else ENOUGH) * needed:
                    break
                order = int(max(AIM * needed, sharp * min(SHARP_AIM * needed, CLOSER * order)))
            plan, extent = self._confirmed(plan, allowed)
        row = self.geometry.cone(self._order(plan.width, True)) + 2 * plan.tile
        near = np.pi / len(self._channels[0].traces)
        gapped = bool(self._states(near) < GAPPED * near * problem.channels[0].H.n)
        mu, row = self.middle + self.radius * self._centre, extent.row if extent else float(row)
        return SpectralEstimate(self.bounds, self.width, mu, plan, row, gapped)

    def _look(self, order: int, tick: Callable[[], None]) -> None:
        """Find the stochastic traces up to `order`, and from them the Fermi level."""
        problem = self.problem
        tick()
        traces = [h.traces(self.bounds, order, problem.engine, tick) for h in self.hamiltonians]
        self._channels = [ChebyshevMoments(channel) for channel in traces]
        if problem.mu is not None:
            self._centre = (problem.mu - self.middle) / self.radius
            return
        electrons = np.array([channel.weight for channel in problem.channels]) @ traces
        vectors = random_vectors(self.hamiltonians[0].steps(self.bounds, problem.engine))
        if self._is_hot(order):
            self._centre = _warm_fermi_level(problem, electrons, problem.kT / self.radius, vectors)
            return
        self._centre = _fermi_level(problem, electrons, vectors, self._thresholds(1.0, True))

    def _is_hot(self, order: int) -> bool:
        """Return whether a series of this order resolves the Fermi function."""
        return order * np.pi * self.problem.kT / self.radius > RESOLVING

    def _thresholds(self, width: float, projects: bool) -> Thresholds:
        if projects:
            return Thresholds.of(self.problem, self.attempt)
        return Thresholds.relaxed(self.problem, self.attempt, thermal=not width)

    def _order(self, width: float, projects: bool) -> float:
        """Return a step's order. The Fermi function's poles at pi kT act as its half-width."""
        beta = self._thresholds(width, projects).step.beta
        return beta / (width or np.pi * self.problem.kT / self.radius) + 2

    def _states(self, width: float, choose: Callable[..., float] = max) -> float:
        ends = [self._centre - width, self._centre + width]
        return choose(channel.states_between(ends) for channel in self._channels)

    def _limits(self, width: float) -> ProbingLimits:
        thresholds = self._thresholds(width, False)
        return ProbingLimits.of(self.problem, thresholds, self.width / 2, whole=bool(width))

    def _extent(self, width: float, probes: float, row: float) -> Extent:
        single = self._limits(width).allow_single(self._order(width, False))
        passes = 2 if not width and self.problem.mu is None else 1
        return Extent(probes, single and not self.geometry.petsc, row, passes)

    def _guessed(self, width: float) -> Extent:
        cone, order = self.geometry.cone, self._order(width, False)
        return self._extent(width, float(cone(GUESSED_RANGE * order)), float(cone(order / 2)))

    def _measured(self, width: float) -> Extent:
        """Return the extent that exact columns of the first channel's rho show."""
        thresholds, problem = self._thresholds(width, False), self.problem
        mu = self.middle + self.radius * self._centre

        def energy(y: np.ndarray) -> np.ndarray:
            return self.middle + self.radius * y

        window = Window(thresholds.step, mu, width * self.radius)
        if not width:
            step = fermi_series(energy, mu, problem.kT, thresholds.ripple, 0, False).terms
        elif self.geometry.row_entries < LONG_ROW:
            step = StepSeries(energy, window, thresholds.ripple, 0, False).terms
        else:  # These columns will also check a purification.
            step = purified_series(window, self.bounds, thresholds.ripple)
        reach = self.hamiltonians[0].reach(self.bounds, density_series(step), problem.engine)
        probes = reach.ball(self._limits(width).deviation(self.geometry.n))[1]
        probes *= WIDENED if self.hamiltonians[0].basis else 1
        return self._extent(width, probes, reach.rows_above(thresholds.drop))

    def _confirmed(self, plan: Plan, allowed: Callable[[Plan], bool]) -> tuple[Plan, Extent | None]:
        """Measure the range of rho if a plan without blocks may be the best, and choose again."""
        hopeful = self._cheapest(lambda width: self._extent(width, 64, 64), allowed)
        if hopeful.projects or self.geometry.n <= model.ALWAYS_EXACT:
            return plan, None
        if plan.projects:
            plan = self._cheapest(self._guessed, lambda p: allowed(p) and not p.projects)
        found = self._measured(plan.width)
        # In a gap the range hardly depends on the window. A thermal step has a range of its own.
        again = self._cheapest(
            lambda width: found, lambda p: allowed(p) and bool(p.width) == bool(plan.width)
        )
        if not again.projects and again.width != plan.width:
            plan, found = again, self._measured(again.width)
        plan = self._cheapest(
            lambda width: found, lambda p: allowed(p) and (p.projects or p.width == plan.width)
        )
        return plan, None if plan.projects else found

    def _cheapest(self, extent: Callable[[float], Extent], allowed: Callable[[Plan], bool]) -> Plan:
        """Return the fastest plan whose window holds the thermal tails and the wanted states."""
        problem, geometry, kT = self.problem, self.geometry, self.problem.kT / self.radius
        least = self._thresholds(1.0, True).thermal_half_width * kT
        if problem.states:
            widths = np.geomspace(WIDTHS[-1], (1 + abs(self._centre)) / RESOLVED, 60)
            enough = min(room_for_eigenpairs(problem.states), 0.99 * geometry.n)
            fitting = (width for width in widths if self._states(RESOLVED * width, min) >= enough)
            least = max(least, next(fitting, widths[-1]))
        hot = np.pi * kT > COLDEST_SERIES * WIDTHS[-1]
        windows = np.unique(np.maximum(WIDTHS, least)).tolist()
        if hot and least >= 1 and not problem.states:
            windows = []
        options: list[Plan] = []
        for width in [0.0] * bool(hot) + windows:
            states, order = self._states(width), self._order(width, False)
            options += model.without_blocks(geometry, width, order, states, extent(width))
            if width:
                options.append(model.with_blocks(geometry, width, self._order(width, True), states))
        return min(options, key=lambda plan: (not allowed(plan), plan.seconds))


def _fermi_level(
    problem: Problem, traces: np.ndarray, vectors: int, thresholds: Thresholds
) -> float:
    """Its y, from the electrons' stochastic `traces`.

    For one vector of random signs, the count of a projector at filling f has a variance of at most
    2 n f (1 - f).
    """
    assert problem.electrons is not None
    n, order, moments = problem.channels[0].H.n, len(traces) - 1, ChebyshevMoments(traces)
    filling = problem.electrons / problem.capacity
    variance = 2 * (filling * (1 - filling) * n + 1) / vectors
    states = DEVIATIONS * np.sqrt(variance) + FIRST_LOOK_ERROR * n * (order == 2 * STEPS)
    noise = states * problem.capacity / n
    window = Window(thresholds.step, 0.0, COUNTING * thresholds.step.beta / order)
    count = ElectronCount(moments.points, moments.weights, problem.electrons, noise)
    return count.centre(window, -1 - window.width, 1 + window.width)


def _warm_fermi_level(problem: Problem, traces: np.ndarray, kT: float, vectors: int) -> float:
    """Return its y at a temperature that the traces resolve, with `kT` in units of y."""
    assert problem.electrons is not None
    moments, n = ChebyshevMoments(traces), problem.channels[0].H.n
    noise = DEVIATIONS * problem.capacity / np.sqrt(2 * n * vectors)
    count = ElectronCount(moments.points, moments.weights, problem.electrons, noise)
    return count.thermal_mu(kT, -1 - TAIL * kT, 1 + TAIL * kT)

"""Finds the Fermi level of zero temperature by counting states, which takes no inversion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.shared import SharedPencils
from parerg.linalg.selinv.cost import Work
from parerg.linalg.selinv.native import LANES
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.staircase import Staircase

# count(energies, resolution) adds exact counts to the staircase.
Counter = Callable[[np.ndarray, float], None]
Interval = tuple[float, float]

# A step over crowded states is this many times wider than the interval that holds mu, so that
# mending its count moves no occupation by more than about a tenth.
STEP_OVER_BRACKET = 8
# It is this many times narrower than `Budget.near`, beyond which that mending must have died out.
NEAR_OVER_STEP = 6
# A gap need only be known to this factor, since the poles grow with its logarithm.
GAP_FACTOR = 2
# Where to count, in units of the likely miss from the target toward the interval's far end.
AIMS = np.array([1, -1, 0.25, -0.25, 3, 9])
FLAT = 32  # Pivoting can delay fewer states of one energy than this at little cost.
CAUTION = 5  # The likely miss grows by this factor with each round that has gained little.


@dataclass(frozen=True)
class Bracket:
    """The intervals that hold the highest filled and the lowest open state, if there is one."""

    homo: Interval | None
    lumo: Interval | None

    @classmethod
    def of(cls, stairs: Staircase, electrons: float, slack: float) -> Bracket:
        """Return the bracket that the staircase's counts give for so many electrons."""
        below = int(np.searchsorted(stairs.electrons, electrons - slack))
        above = int(np.searchsorted(stairs.electrons, electrons + slack, "right"))

        def before(at: int) -> Interval | None:
            inside = 0 < at < len(stairs.energies)
            return (float(stairs.energies[at - 1]), float(stairs.energies[at])) if inside else None

        return cls(before(below), before(above))

    @property
    def edges(self) -> list[Interval]:
        """The intervals of homo and lumo, or their one interval if they share it."""
        return list(dict.fromkeys(edge for edge in (self.homo, self.lumo) if edge))

    @property
    def whole(self) -> Interval:
        """The one interval that holds both homo and lumo."""
        return self.edges[0][0], self.edges[-1][1]

    @property
    def gap(self) -> float:
        """The width that is known to be empty between homo and lumo, or a negative number."""
        return self.lumo[0] - self.homo[1] if self.homo and self.lumo else np.inf

    @property
    def nearest(self) -> float:
        """The least distance from the origin that a state of the intervals may have."""
        return min(max(low, -high, 0.0) for low, high in self.edges)


class Search:
    """The search for the energy below which the states hold so many `electrons`. Collective.

    Each round counts at `probes` energies, and so narrows the bracket.
    """

    def __init__(
        self, stairs: Staircase, count: Counter, budget: Budget, electrons: float, probes: int
    ) -> None:
        self.stairs, self.count, self.electrons, self.probes = stairs, count, electrons, probes
        self._budget = budget
        self._caution = 1.0  # how much further from the target the aimed counts have to stand
        self.stalled = 0  # the rounds in a row in which the bracket lost no state

    @property
    def bracket(self) -> Bracket:
        """The narrowest bracket that the counts give."""
        return Bracket.of(self.stairs, self.electrons, self._budget.slack)

    @property
    def budget(self) -> Budget:
        """The budget at the Fermi level."""
        return self._budget.around(self.bracket.nearest)

    @property
    def held(self) -> float:
        """The electrons that fit in the bracket."""
        return self.stairs.most_between(*self.bracket.whole)

    @property
    def holds_many(self) -> bool:
        """Whether the bracket has more states than pivoting can delay at little cost."""
        return bool(self.held > FLAT * self.stairs.weights.sum() and self.bracket.gap < 0)

    def open_edges(self, finest: float) -> list[Interval]:
        """Return the intervals that are still too wide to give homo, lumo and their gap."""
        bracket, found = self.bracket, []
        for low, high in bracket.edges:
            budget = self._budget.around(max(low, -high, 0.0))
            allowed = min(budget.near, finest, GAP_FACTOR * max(bracket.gap, 0))
            if high - low > max(allowed, 4 * budget.resolution):
                found.append((low, high))
        return found

    def has_gap(self, finest: float = np.inf) -> bool:
        """Return whether the count falls in a gap whose edges are known well enough."""
        return self.bracket.gap > 0 and not self.open_edges(finest)

    def is_crowded(self, step: float) -> bool:
        """Return whether a step of that half width may fill the bracket's states evenly."""
        (low, high), budget = self.bracket.whole, self.budget
        allowed = min(
            step / STEP_OVER_BRACKET, (budget.energy + budget.rounding(0)) / 8 / self.held
        )
        return np.isfinite(self.bracket.gap) and high - low <= max(allowed, 8 * budget.resolution)

    def narrow(self, finest: float = np.inf, margin: float = 0.0) -> None:
        """Make one round of counts. The bracket may keep `margin` electrons on each side."""
        bracket, held = self.bracket, self.held
        edges = self.open_edges(finest) or bracket.edges
        share, before = max(self.probes // len(edges), 1), self._uncertainty()
        aimed = [self._aimed(edge, margin, share) for edge in edges]
        energies = [
            found if len(found) else divided(edge, share, self._budget)
            for edge, found in zip(edges, aimed, strict=True)
        ]
        narrowest = min(high - low for low, high in edges)
        spacing = min(self.budget.near, narrowest) / max(share, LANES)
        resolution = max(spacing / 25, self.budget.resolution)
        self.count(np.concatenate(energies), resolution)
        if self.bracket == bracket and not any(map(len, aimed)):
            raise AccuracyError("the Fermi level cannot be resolved within the rounding of H")
        self.stalled = self.stalled + 1 if self.held == held else 0
        gained = self._uncertainty() <= before / 2
        self._caution = max(self._caution / CAUTION, 1) if gained else CAUTION * self._caution

    def widen(self, window: Interval, margin: float) -> None:
        """Count further out on each side on which a window has far less than `margin` electrons."""
        sides = np.array([-1, 1])[self._distances(window) < margin / 2]
        energies, electrons = self.stairs.estimate()
        aimed = np.interp(self.electrons + 0.8 * margin * sides, electrons, energies)
        self.count(aimed, max(self.budget.near / 100, self.budget.resolution))

    def _distances(self, interval: Interval) -> np.ndarray:
        """Return by how many electrons the counts at an interval's ends miss the wanted one."""
        return abs(
            np.interp(interval, self.stairs.energies, self.stairs.electrons) - self.electrons
        )

    def _uncertainty(self) -> float:
        """Return a measure that falls when either end of the bracket nears the wanted count."""
        return float((self._distances(self.bracket.whole) + self.stairs.weights.max()).prod())

    def _aimed(self, edge: Interval, margin: float, probes: int) -> np.ndarray:
        """Return up to `probes` energies around where the estimated staircase reaches the count.

        There are none if the interval holds so few states that it may as well be divided evenly.

        Interpolation over d states misses by a few percent of d for the curvature, and by up to
        sqrt(d) for the irregular spacing.
        """
        (low, high), distances = edge, self._distances(edge)
        weight, (near, far) = self.stairs.weights.max(), np.sort(distances)
        miss = 0.03 * near + 0.5 * np.sqrt(weight * near)
        likely = self._caution * max(miss, 0.7 * margin, weight)
        if likely > far / 2:
            return np.zeros(0)
        offsets = likely * (AIMS if probes <= len(AIMS) else _many_aims(probes))
        # Where the states are few, two counts between each two of them show the gaps.
        offsets *= max(probes * weight / 2 / np.ptp(offsets), 1) if probes > len(AIMS) else 1
        offsets = offsets[(-near < offsets) & (offsets < far)]
        energies, electrons = self.stairs.estimate()
        inside = (low <= energies) & (energies <= high)
        wanted = self.electrons + offsets * (1 if distances[1] > distances[0] else -1)
        aimed = np.interp(wanted, electrons[inside], energies[inside])
        return aimed[(low < aimed) & (aimed < high)][:probes]


def _many_aims(probes: int) -> np.ndarray:
    """Return aims that are dense within the likely miss, and reach out to eight times that."""
    return 0.5 * np.sinh(np.arcsinh(16) * np.linspace(-1, 1, probes))


def divided(interval: Interval, points: int, budget: Budget) -> np.ndarray:
    """Return so many `points` inside an interval, evenly spaced, or evenly in their logarithm if it
    reaches far from the band.

    They are a little off centre, where a symmetric spectrum would have a state.
    """
    low, high = interval
    fractions = (np.arange(points) + 1 + np.sqrt(2) / 40) / (points + 1)
    scale = 4 * budget.half_width
    if high - low <= scale + min(abs(low), abs(high)):
        return low + (high - low) * fractions
    low, high = np.arcsinh(np.array(interval) / scale)
    return scale * np.sinh(low + (high - low) * fractions)


def electrons_below(
    mu: float,
    stairs: Staircase,
    count: Counter,
    pinch: Callable[[float, float, Budget], None],
    budget: Budget,
) -> tuple[float, float]:
    """Return the electrons up to a given mu, with half of those at it, and the energy at stake.

    `pinch` narrows an interval that holds a flat band.
    """
    budget = budget.around(float(np.clip(mu, *stairs.guide[0, [0, -1]])))
    if not stairs.energies[0] < mu < stairs.energies[-1]:
        return (0.0 if mu <= stairs.energies[0] else float(stairs.electrons[-1])), 0.0
    coarse = budget.near / 100
    for reach in (coarse, max(budget.tol * budget.half_width / 16, budget.resolution)):
        count(mu + np.array([-reach, reach]), max(reach / 4, budget.resolution))
        if not (between := stairs.most_between(mu - reach, mu + reach)):
            break
        if reach == coarse and between > FLAT * stairs.weights.sum():
            pinch(mu - reach, mu + reach, budget)
    below = float(np.interp(mu - reach, stairs.energies, stairs.electrons))
    return below + between / 2, between * reach


def probes_of_a_team(work: Work) -> int:
    """Return how many energies one team should count at in a round of the search.

    Small fronts count in all lanes for the price of one, and a wave keeps a team's ranks busy.
    """
    return LANES if work.lane_share > 0.5 else max(work.wave, 2 if work.lane_share > 0.25 else 1)


def probes_per_round(pencils: SharedPencils) -> int:
    """Return how many energies all teams together count at in a round."""
    return probes_of_a_team(pencils.work) * pencils.teams_per_channel

"""Plans the pass at zero temperature: a step across a gap, across a window, or over a crowd."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parerg.greens.eigenpairs import between
from parerg.greens.pencil import Pencil
from parerg.methods.contract import Eigenpairs
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.cost import CHEAP_WINDOW, MOST_IN_WINDOW, window_states
from parerg.methods.poles.fermi_level import (
    NEAR_OVER_STEP,
    Interval,
    Search,
    probes_per_round,
)
from parerg.methods.poles.flat_band import pinch
from parerg.methods.poles.ripple import FINEST, OCCUPATION_SHARE, allowed_ripple
from parerg.methods.poles.run import Run
from parerg.methods.poles.state import Expansion, Window
from parerg.numerics.occupations import crossing, fill_warm
from parerg.numerics.rational import PoleSum, graded
from parerg.numerics.rational_step import step
from parerg.parallel.events import phase

# With more of the window known to be empty, its states lie at its edges and converge slowly.
MOSTLY_GAP = 0.7
WINDOW_TRIALS = 2
# A bracket that has shrunk so often around the same states holds a degenerate or partly filled one.
STALLED = 2
# More teams than this count their way into a degenerate state faster than one of them finds it.
FEW_TEAMS = 2
# A flat band that its neighbours have hidden is tried again in a bracket this much narrower.
PINCH_AGAIN = 30
# In half widths: where to look for the neighbours of a flat band. A step that is as wide as they
# allow takes fewer poles, and keeps them so far from the band that they need no pivoting.
CLEARANCES = np.array([0.021, 0.0017])


@dataclass(frozen=True)
class Located:
    """The Fermi level of zero temperature, and perhaps each channel's eigenpairs in a `window`."""

    search: Search
    window: Interval | None = None
    pairs: list[Eigenpairs] | None = None

    @property
    def edges(self) -> tuple[float | None, float | None]:
        """The highest filled and the lowest open eigenvalue, as the middles of their intervals."""
        bracket = self.search.bracket
        return (bracket.homo and sum(bracket.homo) / 2), (bracket.lumo and sum(bracket.lumo) / 2)


def locate(run: Run, electrons: float, kT: float = 0.0, tails: float = 0.0) -> Located:
    """Return where the Fermi level of zero temperature lies, found by counting states.

    It counts until homo and lumo are known, to within kT too, or until a window around them holds
    so few states that it can be diagonalised.

    A window must reach `tails` beyond the two.
    """
    known, pencils = run.known, run.pencils
    search = Search(known.stairs, run.count, known.budget, electrons, probes_per_round(pencils))
    finest, trials = kT or np.inf, 0 if known.careful else WINDOW_TRIALS
    pinch_below, sharing = np.inf, pencils.teams_per_channel
    affordable = window_states(pencils.work, run.channels[0].has_overlap, sharing)
    while True:
        bracket, budget = search.bracket, search.budget
        (low, high), most = bracket.whole, affordable
        margin = affordable * known.stairs.weights.sum() / 2
        if search.stalled >= STALLED and bracket.gap < 0 and (affordable or sharing <= FEW_TEAMS):
            most = max(most, MOST_IN_WINDOW if affordable else CHEAP_WINDOW)
        window = _widest(run, bracket.whole, most) if trials and np.isfinite(bracket.gap) else None
        if window and bracket.gap < MOSTLY_GAP * (high - low) and np.ptp(window) > 4 * tails:
            if trials == WINDOW_TRIALS and affordable > CHEAP_WINDOW:
                search.widen(window, margin)
                window = _widest(run, search.bracket.whole, most) or window
            pairs = _diagonalise(run, window, budget)
            found = np.concatenate([own.energies for own in pairs]) if pairs else np.zeros(0)
            if pairs and _has_room(found[(low < found) & (found < high)], window, tails):
                return Located(search, window, pairs)
            trials, affordable = trials - 1, _states_in(run, window).max() // 4
        if kT and high - low <= min(budget.near, kT) / 2:
            return Located(search)
        if search.is_crowded(min(budget.near / NEAR_OVER_STEP, finest)):
            return Located(search)
        if search.has_gap(finest):
            return Located(search)
        if search.stalled and search.holds_many and high - low <= min(pinch_below, budget.near):
            pinch(run, low, high, budget)
            pinch_below = (high - low) / PINCH_AGAIN
            continue
        search.narrow(finest, margin)


def _states_in(run: Run, window: Interval) -> np.ndarray:
    """Return the number of each channel's states between two counted energies."""
    stairs = run.known.stairs
    return np.diff(stairs.counts[np.searchsorted(stairs.energies, window)], axis=0)[0]


def _widest(run: Run, bracket: Interval, most: int) -> Interval | None:
    """Return the widest counted interval around the bracket in which no channel has more than
    `most` states, or None if the bracket itself has more.

    Its nearer end moves outward first, and none so far that the states crowd its middle.
    """
    stairs = run.known.stairs
    ends, middle = np.searchsorted(stairs.energies, bracket), sum(bracket) / 2

    def fits(ends: np.ndarray) -> bool:
        inside = ends[0] >= 0 and ends[1] < len(stairs.energies)
        return inside and np.diff(stairs.counts[ends], axis=0).max() <= most

    if not fits(ends):
        return None
    while True:
        nearer = int(abs(stairs.energies[ends] - middle).argmin())
        wider = ends + np.array([[-1, 0], [0, 1]])[nearer]
        if not fits(wider):
            return float(stairs.energies[ends[0]]), float(stairs.energies[ends[1]])
        ends = wider


def _diagonalise(run: Run, window: Interval, budget: Budget) -> list[Eigenpairs] | None:
    """Return each channel's eigenpairs in the window, or None if some do not converge."""
    counts = _states_in(run, window)

    def work(k: int, pencil: Pencil) -> tuple[np.ndarray | None, np.ndarray]:
        with phase("Window"):
            pairs = between(pencil, *window, int(counts[k]), budget.occupation / 10)
        return (None, pencil.noise(0)) if pairs is None else (pairs.energies, pairs.vectors)

    found = run.pencils.with_vectors(work)
    pairs = [Eigenpairs(energies, V) for energies, V in found if energies is not None]
    return pairs if len(pairs) == len(found) else None


def _has_room(energies: np.ndarray, window: Interval, tails: float) -> bool:
    """Return whether there are `energies`, and they keep `tails` away from the window's ends."""
    return (
        bool(len(energies))
        and window[0] < energies.min() - tails < window[1] - np.ptp(energies) - 2 * tails
    )


def expansion(run: Run, located: Located, kT: float = 0.0, mu: float | None = None) -> Expansion:
    """Return the plan of a pass with a sharp step at the located Fermi level.

    The states of a window are filled exactly: at the temperature kT, and up to mu if that is given.
    """
    search = located.search
    if located.window and located.pairs:
        return _across_window(run, search, located.window, located.pairs, kT, mu)
    if search.bracket.gap <= 0 or (
        not kT and search.is_crowded(search.budget.near / NEAR_OVER_STEP)
    ):
        return _over_crowd(run, search)
    return _across_gap(run, located)


def _step(run: Run, centre: float, reach: float, budget: Budget, share: float = 1.0) -> PoleSum:
    """Return the poles of a step that is sharp beyond `reach` from the centre.

    `share` is the part of all states that has to make up for the others' ripples in the count.
    """
    depth, (near, far) = (
        centre - run.known.stairs.energies[0],
        allowed_ripple(run.known, budget, centre),
    )
    near = max(min(near, OCCUPATION_SHARE * budget.occupation * share), FINEST)
    return run.comm.bcast(step(reach, depth, near, far))


def _across_gap(run: Run, located: Located) -> Expansion:
    """Return the plan for a Fermi level in a gap.

    Below an empty band no pole is needed. Above a full one, the gap is taken as wide as the band.
    """
    search, (homo, lumo) = located.search, located.edges
    bracket, budget, stairs = search.bracket, search.budget, run.known.stairs
    if bracket.homo is None:
        centre, reach, poles = float(stairs.energies[0]), 0.0, PoleSum(*np.zeros((2, 0), complex))
    else:
        low = bracket.homo[1]
        high = bracket.lumo[0] if bracket.lumo else low + 2 * (low - stairs.energies[0])
        centre, reach = (low + high) / 2, (high - low) / 2
        poles = _step(run, centre, reach, budget)
    mu = centre if homo is not None and lumo is not None else homo if lumo is None else lumo
    assert mu is not None
    return Expansion(centre, poles, reach, mu, homo, lumo, budget.half_width, search.electrons)


def _across_window(
    run: Run, search: Search, window: Interval, pairs: list[Eigenpairs], kT: float, mu: float | None
) -> Expansion:
    """Return the plan whose step crosses a window, with the exact occupations of its states."""
    stairs, budget = run.known.stairs, search.budget
    centre, reach = sum(window) / 2, (window[1] - window[0]) / 2
    counts = [len(own.energies) for own in pairs]
    energies, weights = (
        np.concatenate([own.energies for own in pairs]),
        np.repeat(stairs.weights, counts),
    )
    below = float(stairs.electrons[np.searchsorted(stairs.energies, window[0])])
    # States this close are one state: the Ritz values are no sharper, and it costs little energy.
    shell = budget.tol / 100 * (budget.half_width + reach) + budget.blur
    left = _rounded_to_states(search.electrons - below, energies, weights, budget.slack)
    count = left if mu is None else None
    filling = fill_warm(energies, weights, count, mu, shell, kT, run.smearing, budget.tol)
    occupations = np.split(filling.occupation, np.cumsum(counts)[:-1])
    return Expansion(
        centre,
        _step(run, centre, reach, budget),
        reach,
        filling.mu,
        filling.homo,
        filling.lumo,
        budget.half_width,
        below + float(weights @ filling.occupation),
        windows=list(map(Window, pairs, occupations)),
        misplaced=2 * shell * float(weights[abs(energies - filling.mu) <= 2 * shell].sum())
        + filling.neglected,
        entropy=float(weights @ filling.entropy),
    )


def _rounded_to_states(
    electrons: float, energies: np.ndarray, weights: np.ndarray, slack: float
) -> float:
    """Return the count of electrons, rounded to whole states if it differs by rounding alone."""
    whole = np.cumsum(weights[np.argsort(energies)])
    nearest = float(whole[abs(whole - electrons).argmin()])
    return nearest if abs(nearest - electrons) <= slack else electrons


def _clearance(run: Run, search: Search, crowd: Interval) -> float:
    """Return a distance from the crowd within which the counts show no other state."""
    stairs, distances = run.known.stairs, search.budget.half_width * CLEARANCES
    if search.holds_many:
        run.count(np.r_[crowd[0] - distances, crowd[1] + distances], np.tile(distances / 100, 2))
    below, above = np.interp(crowd, stairs.energies, stairs.electrons)
    first = np.searchsorted(stairs.electrons, below)
    last = np.searchsorted(stairs.electrons, above, "right") - 1
    return float(min(crowd[0] - stairs.energies[first], stairs.energies[last] - crowd[1]))


def _over_crowd(run: Run, search: Search) -> Expansion:
    """Return the plan for a crowd: states at mu that are too close to be told apart.

    The step is smooth, as wide as the states beside the crowd allow, and placed to give the count.

    A wide step takes few poles, and fills a degenerate state evenly in spite of rounding.
    """
    stairs, reach = run.known.stairs, search.budget.near / NEAR_OVER_STEP
    while True:
        while not search.is_crowded(reach):
            if search.has_gap():
                return _across_gap(run, Located(search))
            search.narrow()
        budget, crowd = search.budget, search.bracket.whole
        mu = sum(crowd) / 2
        # A count may have split a degenerate state, at its rounding.
        inner = crowd[0] - 4 * budget.blur, crowd[1] + 4 * budget.blur
        resolutions = np.repeat([max(np.ptp(inner) / 100, budget.resolution), reach / 100], 2)
        run.count(np.array([*inner, mu - 2 * reach, mu + 2 * reach]), resolutions)
        beside = stairs.most_between(mu - 2 * reach, mu + 2 * reach)
        beside -= stairs.most_between(*inner)
        if (
            beside * reach <= (budget.energy + budget.rounding(0)) / 4
            or reach < 256 * budget.resolution
        ):
            break
        reach /= 4
    # A crowd that stands alone has no neighbours to share with, so its filling must be right.
    share = 1.0 if beside else stairs.most_between(*inner) / budget.capacity
    if not beside:
        reach = max(reach, _clearance(run, search, inner) / NEAR_OVER_STEP)
    poles = _step(run, mu, reach, budget, share)
    energies, electrons = stairs.estimate()
    x = np.union1d(graded(-2 * reach, 2 * reach, reach / 8, 8), np.array(inner) - mu)
    filled = np.interp(mu + x, energies, electrons)

    def count(shift: float) -> float:
        return float(filled[0] + np.diff(filled) @ poles((x[1:] + x[:-1]) / 2 - shift))

    centre = mu + run.comm.bcast(crossing(count, search.electrons, -reach, reach, bits=30))
    return Expansion(
        centre, poles, reach, mu, mu, mu, budget.half_width, search.electrons, crowded=crowd
    )

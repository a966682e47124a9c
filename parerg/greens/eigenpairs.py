"""Eigenpairs of H v = e S v inside the spectrum: all `between` two counts, or those `nearest` an
energy. Counts of eigenvalues confirm that none is missing."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from parerg.errors import ParergError
from parerg.greens.pencil import Pencil
from parerg.greens.scale import EPSILON
from parerg.greens.search import ASIDE, SPARE, WIDEST_BLOCK, Interval, Search, block_size
from parerg.greens.subspace import Eigenpairs
from parerg.parallel.memory import available

# A window that takes more shifts than this has close neighbours, and is better narrowed.
WINDOW_SHIFTS = 3
# Each shift comes 10 to 100 times nearer to a band edge, so far fewer than this find nothing.
IDLE_SHIFTS = 24
# `nearest` tells distances apart that differ by this share of sqrt(tol) dE, its promised error.
RIM = 0.02
# Distances are taken from this share of sqrt(tol) dE below the energy. So of two states that are
# equally far from it, as in a symmetric spectrum, the lower is taken, whatever the rounding.
TIE_BREAK = 0.01 * np.sqrt(2)


@dataclass(frozen=True)
class Nearest:
    """The `pairs` nearest an energy, and the number of eigenvalues below them.

    `first` is None if the counts have not confirmed them, and there may then be fewer than were
    asked for. `around` holds them and all others that were found, from its pair number `offset`.
    """

    around: Eigenpairs
    offset: int
    count: int
    first: int | None

    @property
    def pairs(self) -> Eigenpairs:
        """Those that were asked for."""
        return self.around.only(slice(self.offset, self.offset + self.count))


def between(
    pencil: Pencil, low: float, high: float, count: int, accuracy: float
) -> Eigenpairs | None:
    """Return all `count` eigenpairs between two energies, or None if they converge too slowly.

    Each vector holds less than `accuracy` of any state outside, since its residual is less than
    that share of its distance from the nearer end (Davis and Kahan). Collective.
    """
    search = Search(pencil, lambda e: accuracy * np.minimum(e - low, high - e), 1.0)
    for run in range(WINDOW_SHIFTS):
        if (missing := count - len(search.found.energies)) <= 0:
            break
        window = Interval(low, high, missing)
        shift = low + (0.5 + (-1) ** run * (run + 1) * ASIDE) * (high - low)
        block = missing + SPARE if run else block_size(missing)
        search.run(shift, window, partial(_all, missing), missing, block, (high - low) / 2)
        if len(search.found.energies) == count - missing and run:
            break
    return search.found if len(search.found.energies) == count else None


def nearest(
    pencil: Pencil,
    energy: float,
    wanted: int,
    tol: float,
    *,
    accuracy: float | None = None,
    set_width: float | None = None,
    start: np.ndarray | None = None,
) -> Nearest:
    """Return the `wanted` eigenpairs nearest an energy, each within sqrt(tol) dE. Collective.

    Args:
        accuracy: the residuals that are aimed at, as a share of the distance to the farthest of
            the states. By default it is sqrt(tol) / 100.
        set_width: eigenvalues that follow each other within this are one degenerate set. If it is
            given, the rest of a set that is wanted only in part is found too, and the vectors are
            sharp enough to tell the sets apart.
        start: vectors that resemble the wanted ones, such as those of a neighbouring k-point.
    """
    task = _NearestSearch(pencil, energy, min(wanted, pencil.n), tol, accuracy, set_width)
    idle, first = 0, None
    while first is None and idle < IDLE_SHIFTS:
        before = len(task.found.energies)
        if not task.advance(start):
            break
        first, start = task.confirmed(), None
        idle = 0 if len(task.found.energies) > before else idle + 1
    chosen = task.chosen
    return Nearest(task.found, chosen.start, chosen.stop - chosen.start, first)


def nearest_of(energies: np.ndarray, centre: float, wanted: int) -> slice:
    """Return the `wanted` nearest `centre` among ascending energies, or all if they are fewer."""
    # The window moves up for as long as the state that enters is nearer than the one that leaves.
    first = int(np.sum(energies[wanted:] - centre < centre - energies[:-wanted]))
    return slice(first, min(first + wanted, len(energies)))


def degenerate_sets(energies: np.ndarray, width: float) -> np.ndarray:
    """Return the number of each ascending energy's set. A step of more than `width` ends a set."""
    return np.cumsum(np.diff(energies, prepend=energies[:1]) > width)


def _within_reach(pencil: Pencil, energy: float) -> float:
    """Return the energy, or one just outside the spectrum if it lies far beyond that.

    Both have the same nearest states, but from afar these cannot be told apart.
    """
    origin, step = pencil.scale.origin, 8 * pencil.scale.half_width
    while 4 * step < abs(energy - origin):
        nearer = origin + np.sign(energy - origin) * step
        if pencil.count(np.array([nearer]), step / 100)[0] == pencil.n * (energy > origin):
            return float(nearer)
        step *= 16
    return energy


def _all(missing: int, energies: np.ndarray) -> tuple[np.ndarray, bool]:
    """The goal of finding all that is missing in an interval."""
    return np.ones(len(energies), bool), len(energies) >= missing


class _NearestSearch(Search):
    """The search of `nearest`. `_cuts` are the energies between which no state may be missing."""

    def __init__(
        self,
        pencil: Pencil,
        energy: float,
        wanted: int,
        tol: float,
        accuracy: float | None,
        set_width: float | None,
    ) -> None:
        # Evenly spaced states would reach about this far.
        width = wanted / pencil.n * pencil.scale.half_width
        # Where they are denser than the tolerance resolves, they still get their right numbers.
        near = min(np.sqrt(tol) * pencil.scale.half_width, 2 * width)
        self._centre = _within_reach(pencil, energy) - TIE_BREAK * near
        self._rim = max(RIM * near, 256 * EPSILON * abs(self._centre))
        self._wanted, self._cuts = wanted, (-np.inf, np.inf)
        self._set_width = set_width
        self._width = max(width, 256 * EPSILON * abs(self._centre))
        error = min(self._rim, self._set_width or np.inf) / 32
        accuracy = accuracy or np.sqrt(tol) / 100
        super().__init__(pencil, lambda energies: error * self._wider(energies), accuracy)

    @property
    def chosen(self) -> slice:
        """The nearest of the states that are found."""
        return nearest_of(self.found.energies, self._centre, self._wanted)

    def advance(self, start: np.ndarray | None) -> bool:
        """Search at one more shift, where states are missing. Return whether any are."""
        lacking = self.lacking(*self._cuts)
        if not lacking:
            return False
        shifts = [self.next_shift(gap, self._centre, self._width / 8) for gap in lacking]
        best = int(abs(np.array(shifts) - self._centre).argmin())
        interval, shift = lacking[best], shifts[best]
        wanted = min(interval.missing, self._wanted)
        goal, block = self._nearest_goal, block_size(wanted)
        if np.isfinite(self._cuts).all():
            shift = self.beside_copies(interval, self._set_width or self._rim) or shift
            if self._set_width:
                self._check_room(interval.missing)
                wanted = min(interval.missing, WIDEST_BLOCK)
                goal = partial(_nearest_to, shift, wanted)
            block = min(wanted, WIDEST_BLOCK) + SPARE
        width = min(self._width, interval.high - interval.low)
        self.run(shift, interval, goal, wanted, block, width, start)
        return True

    def confirmed(self) -> int | None:
        """Return the number of eigenvalues below the chosen ones, if counts show none missing."""
        if len(self.found.energies) < self._wanted:
            return None
        chosen = self.chosen
        (low, high), margin = self._cuts_around(chosen)
        if self._lacks_the_other_edge(low, high):
            return None
        cuts = np.array([energy for energy in {low, high} if energy not in self.counts])
        if len(cuts):
            counts = self.pencil.count(cuts, max(margin / 4, self.pencil.scale.resolution))
            self.counts |= dict(zip(cuts.tolist(), counts.tolist(), strict=True))
        self._cuts = low, high
        below = self.unfound_below(low)
        return below + chosen.start if below == self.unfound_below(high) else None

    def _lacks_the_other_edge(self, low: float, high: float) -> bool:
        """Return whether the search has left its first shift for one edge of a gap, and has seen
        the other edge between these energies. Counting there would be premature."""
        if len(self.shifts) == 1 or np.isfinite(self._cuts).any():
            return False
        beside = [gap for gap in self.lacking() if self.shifts[0] in (gap.low, gap.high)]
        seen = (self.seen(gap, self._centre) for gap in beside)
        return any(energy is not None and low < energy < high for energy in seen)

    def _cuts_around(self, chosen: slice) -> tuple[tuple[float, float], float]:
        """Return the two energies to count at, and their least distance from a found state.

        They lie just inside the farthest chosen state, on both sides of the centre. A cut outside
        it could not be confirmed without all its copies, which only a `set_width` asks for.
        """
        energies = self.found.energies
        distances = abs(energies[chosen] - self._centre)
        reach, rim = distances.max(), self._rim * self._wider(energies[chosen]).max()
        if reach <= rim:  # All are one eigenvalue at the centre, as far as the tolerance can tell.
            low = high = self._centre - 2 * rim
            margin = rim
        else:  # The cut takes the widest space that the states leave within the rim.
            marks = np.sort(np.append(distances[distances > reach - rim], reach - rim))
            widest = int(np.diff(marks).argmax())
            cut, margin = marks[widest : widest + 2].mean(), np.diff(marks)[widest] / 2
            low, high = self._centre - cut, self._centre + cut
        if self._set_width:
            # A count is cheaper at some distance from an eigenvalue, where it needs no pivoting.
            space = max(self._set_width, min(rim, self._width / self._wanted / 100))
            sets = degenerate_sets(energies, 2 * space)
            own = energies[(sets[chosen][0] <= sets) & (sets <= sets[chosen][-1])]
            low = own[0] - space if reach <= rim else min(low, own[0] - space)
            high, margin = max(high, own[-1] + space), min(margin, space)
        return (float(low), float(high)), float(margin)

    def _nearest_goal(self, energies: np.ndarray) -> tuple[np.ndarray, bool]:
        """The goal of finding those states that would be chosen, beside the found ones."""
        distances = abs(np.concatenate([self.found.energies, energies]) - self._centre)
        chosen = np.zeros(len(distances), bool)
        chosen[np.argsort(distances, kind="stable")[: self._wanted]] = True
        needed = chosen[len(self.found.energies) :]
        return needed, len(distances) >= self._wanted and bool(needed.any())

    def _wider(self, energies: np.ndarray) -> np.ndarray:
        """Return by how much a state at each energy shows dE to exceed the scale's lower bound."""
        scale = self.pencil.scale
        return np.maximum(1, abs(energies - scale.origin) / (2 * scale.half_width))

    def _check_room(self, missing: int) -> None:
        """Refuse a degenerate set whose vectors do not fit, with the four copies made of them."""
        pencil, states = self.pencil, len(self.found.energies) + missing
        need, room = 5 * states * pencil.n * pencil.dtype.itemsize, available(pencil.comm).total
        if need > room:
            raise ParergError(
                f"weights and vectors take all states of a degenerate set, here about {states:,}, "
                f"which need {need / 1e9:.3g} GB, and {room / 1e9:.3g} GB is free: use more nodes"
            )


def _nearest_to(shift: float, wanted: int, energies: np.ndarray) -> tuple[np.ndarray, bool]:
    """The goal of finding any `wanted` states of an interval, those nearest the shift."""
    needed = np.zeros(len(energies), bool)
    needed[np.argsort(abs(energies - shift))[:wanted]] = True
    return needed, len(energies) >= wanted

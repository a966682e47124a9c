"""The search for eigenpairs near an energy: one shift after another, guided by counts.

The factor at a real shift counts the eigenvalues below it, and Lanczos' method finds those around
it. Between two counted energies the search thus knows how many it still lacks. In a metal the
first shift finds all. Across a gap the states crowd at a distant band edge, and the next shift
moves toward that. Further copies of a degenerate eigenvalue take a further shift beside it. This
is the strategy of Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15, 228 (1994).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parerg.greens.lanczos import Lanczos, Ritz
from parerg.greens.matrices import noise
from parerg.greens.pencil import Pencil
from parerg.greens.scale import EPSILON
from parerg.greens.subspace import Eigenpairs, checked_pairs

# A sweep over the factor costs little more for this many vectors than for one. Wider blocks take
# fewer sweeps, but need a larger basis.
BLOCK = 16
WIDEST_BLOCK = 128  # for the copies of one eigenvalue, which converge in two or three sweeps
SPARE = 2  # vectors in a block beyond the wanted ones
# In a metal, the basis converges with 3 vectors for each wanted state, and 6 to 10 blocks more.
# Beyond this much room, a factor at a better shift is cheaper than further sweeps.
ROOM_PER_STATE, ROOM_IN_BLOCKS = 4, 14
# States whose distances from the shift differ by less than this share from those of the next ones
# would take more than 15 sweeps. After this many, it is known roughly where they are.
CROWDED, PATIENCE = 0.15, 5
# A shift lies this share of an interval from its middle, where symmetry may put an eigenvalue.
ASIDE = 0.02 * np.sqrt(2)
# A state that is so many half widths away is kept only if it is needed. All found vectors are
# rotated together, and the rounding of a wall's energy would spoil the others.
FAR_STATE = 1e4

# Given the Ritz values in an interval, returns which of them are needed, and whether they suffice.
Goal = Callable[[np.ndarray], tuple[np.ndarray, bool]]


class Interval(NamedTuple):
    """The energies between two counts, and the number of eigenvalues there that are `missing`."""

    low: float
    high: float
    missing: int


def block_size(wanted: int) -> int:
    """Return the vectors of a block that is to find so many states."""
    return min(wanted + SPARE, max(BLOCK, wanted // 8))


def most_vectors(wanted: int) -> int:
    """Return the most vectors of the matrix' size that a search for so many states holds."""
    block = block_size(wanted)
    return _room(wanted, block) + 5 * block + wanted


def _room(wanted: int, block: int) -> int:
    return ROOM_PER_STATE * wanted + max(ROOM_IN_BLOCKS * min(block, BLOCK), 8 * block)


class Search:
    """The eigenpairs that are `found`, and the `counts` of eigenvalues below some energies.

    A pair is accepted if its residual is within what is `allowed` at its energy. Lanczos' method
    goes on to `accuracy` times the distance of the needed states from the shift, if it has the
    room. All methods are collective.
    """

    def __init__(
        self, pencil: Pencil, allowed: Callable[[np.ndarray], np.ndarray], accuracy: float
    ) -> None:
        self.pencil, self.allowed, self.accuracy = pencil, allowed, accuracy
        self.found = Eigenpairs(np.zeros(0), pencil.noise(0))
        self.counts: dict[float, int] = {-np.inf: 0, np.inf: pencil.n}
        # For each shift, where it saw the next states that it did not find, below and above.
        self._beyond: dict[float, tuple[float, float]] = {}
        self.shifts: list[float] = []
        self._aside = 0.0  # is added to the shifts, once one has hit an eigenvalue
        # The rounding that a factor may have, as a share of the distance to the wanted states.
        # The bound on it is far too high for most vectors, and `checked_pairs` mends the others.
        self._rounding = 0.1

    def lacking(self, low: float = -np.inf, high: float = np.inf) -> list[Interval]:
        """Return the intervals between neighbouring counts that hold states still to be found."""
        ends = sorted(energy for energy in self.counts if low <= energy <= high)
        missing = np.diff([self.unfound_below(energy) for energy in ends]).tolist()
        return [gap for gap in map(Interval, ends, ends[1:], missing) if gap.missing > 0]

    def unfound_below(self, energy: float) -> int:
        """Return the number of eigenvalues below a counted energy that have not been found."""
        return self.counts[energy] - int(np.searchsorted(self.found.energies, energy))

    def seen(self, interval: Interval, centre: float) -> float | None:
        """Return an energy just short of the interval's first missing state, as seen from `centre`,
        if a shift at its end has found out where that is."""
        low, high, _ = interval
        seen = []
        if high > centre:
            seen.append(self._beyond.get(low, (np.nan, np.nan))[1])
        if low < centre:
            seen.append(self._beyond.get(high, (np.nan, np.nan))[0])
        inside = [energy for energy in seen if low < energy < high]
        return min(inside, key=lambda energy: abs(energy - centre), default=None)

    def next_shift(self, interval: Interval, centre: float, step: float) -> float:
        """Return an energy near those missing states of the interval that are nearest `centre`.

        Where nothing is known of them, an interval without an end is entered by `step` or more.
        """
        low, high, _ = interval
        if (seen := self.seen(interval, centre)) is not None:
            return seen
        if np.isfinite([low, high]).all():
            return low + (0.5 + ASIDE) * (high - low)
        end = low if np.isfinite(low) else high if np.isfinite(high) else centre
        return end + (1 if high == np.inf else -1) * (step + 3 * abs(end - centre))

    def beside_copies(self, interval: Interval, width: float) -> float | None:
        """Return an energy next to the interval's largest set of states within `width` of each
        other, if that is so large that a block may have been too narrow for it."""
        low, high, _ = interval
        found = self.found.energies[(low < self.found.energies) & (self.found.energies < high)]
        copies = np.searchsorted(found, found + width, "right") - np.arange(len(found))
        if copies.max(initial=0) <= SPARE or not np.isfinite(high - low):
            return None
        energy = float(found[copies.argmax()])
        return energy + ASIDE * float(max(low - energy, high - energy, key=abs))

    def run(
        self,
        shift: float,
        interval: Interval,
        goal: Goal,
        wanted: int,
        block: int,
        width: float,
        start: np.ndarray | None = None,
    ) -> None:
        """Factorise at `shift`, and find about `wanted` states of the interval, as `goal` picks.

        They are expected within `width` of the shift. The vectors of `start` resemble theirs.
        """
        pencil, known, shift = self.pencil, self.found.vectors, shift + self._aside
        self.shifts.append(shift)
        factor = pencil.solver_at(complex(shift), self._rounding * width)
        block = min(block, pencil.n - known.shape[1])
        room = min(_room(wanted, block), pencil.n - known.shape[1] + block)
        lanczos = Lanczos(pencil, factor, shift, known, self._start(block, start), room)
        look = min(wanted, room)  # the size of the basis at which its Ritz pairs are next taken
        while lanczos.can_grow:
            lanczos.grow()
            if lanczos.size < look and lanczos.can_grow:
                continue
            ritz = lanczos.ritz()
            needed, enough, sharp = self._judge(ritz, shift, interval, goal)
            if enough and sharp[needed].all():
                break
            if lanczos.size >= PATIENCE * block and _crowded(ritz, needed & ~sharp, shift, block):
                break
            # The Ritz pairs of a large basis cost more than a sweep, so they are taken less often.
            if wanted > 2 * block:
                look = lanczos.size + max(3 * int((needed & ~sharp).sum()), 2 * block)
        if not lanczos.size:
            self._aside += 1e-3 * width
            return
        taken = sharp | needed & (ritz.residuals <= self.allowed(ritz.energies))
        taken &= needed | (abs(ritz.energies - shift) <= FAR_STATE * pencil.scale.half_width)
        V = np.hstack([known, lanczos.vectors(ritz.coefficients[:, taken])])
        del lanczos, known
        self.counts[shift] = factor.below
        self._beyond[shift] = _first_beyond(ritz, ~taken, shift)
        if taken.any():
            self.found = checked_pairs(pencil, V, factor, self.allowed)
            if len(self.found.energies) < V.shape[1]:
                self._rounding *= 1e-3

    def _judge(
        self, ritz: Ritz, shift: float, interval: Interval, goal: Goal
    ) -> tuple[np.ndarray, bool, np.ndarray]:
        """Return which Ritz pairs are needed, whether they suffice, and which have converged."""
        inside = (interval.low < ritz.energies) & (ritz.energies < interval.high)
        needed = inside.copy()
        needed[inside], enough = goal(ritz.energies[inside])
        reach = abs(ritz.energies[needed] - shift).max(initial=0)
        # Half of what is allowed is left for the rounding.
        aim = np.minimum(self.allowed(ritz.energies) / 2, self.accuracy * reach)
        return needed, enough, inside & (ritz.residuals <= np.maximum(aim, EPSILON * reach))

    def _start(self, block: int, given: np.ndarray | None) -> np.ndarray:
        """Return a block of new random vectors, or of random sums of the `given` ones.

        Those get some noise too, or else a state of another symmetry would be lacking.
        """
        X, d = noise(self.pencil.pattern, block, len(self.shifts)), self.pencil.d
        X = (X if d is None else d[:, None] * X).astype(self.pencil.dtype, copy=False)
        if given is None:
            return X
        if np.iscomplexobj(given) and X.dtype.kind == "f":
            given = np.hstack([given.real, given.imag])
        mixing = np.random.default_rng(0).normal(size=(given.shape[1], block))
        return given @ mixing + X * (1e-2 / np.sqrt(self.pencil.n))


def _crowded(ritz: Ritz, open_: np.ndarray, shift: float, block: int) -> bool:
    """Return whether the `open_` pairs all lie at the foot of a band that is far from the shift."""
    offsets = ritz.energies - shift
    for side in np.unique(np.sign(offsets[open_])):
        nearest = abs(offsets[open_ & (side * offsets > 0)]).min()
        near = side * offsets[abs(side * offsets - nearest) < CROWDED * nearest]
        if len(near) <= block or near.min() < nearest:
            return False
    return bool(open_.any())


def _first_beyond(ritz: Ritz, open_: np.ndarray, shift: float) -> tuple[float, float]:
    """Return, below and above the shift, an energy just short of the nearest `open_` Ritz value.

    It is NaN where there is none.
    """
    found = []
    for side in (-1, 1):
        distances = side * (ritz.energies - shift)
        candidates = np.flatnonzero(open_ & (distances > 0))
        if not len(candidates):
            found.append(np.nan)
            continue
        first = candidates[distances[candidates].argmin()]
        short = min(abs(ritz.inner[first] - shift), (1 - ASIDE / 4) * distances[first])
        found.append(shift + side * float(short))
    return found[0], found[1]

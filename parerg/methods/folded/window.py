"""The chain of ever narrower windows around the Fermi level, and where to put the next one.

At level 0 a window is a range of energies. Each later one is a range of the angle arcsin(x) of
the level before, in which a Chebyshev series has the same resolution everywhere.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parerg.numerics.kaiser import Step, bump
from parerg.numerics.occupations import crossing, fermi

WIDTH = 1.0  # in the angle: about a third of the parent's energies
NARROWEST = 0.04  # towards the parent's edge a window must narrow, and its order grows
CENTRED = 0.25  # of its half-width: how far off centre the Fermi level may lie


@dataclass(frozen=True)
class Window:
    """x rises from -1 to 1 across `centre` +- `width`."""

    step: Step
    centre: float
    width: float
    parent: Window | None = None

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """x at these energies, or at these angles of the parent."""
        return self.step((position - self.centre) / self.width)

    def energy(self, x: np.ndarray) -> np.ndarray:
        """The energies at which the step has these values."""
        position = self.centre + self.width * self.step.inverse(x)
        return position if self.parent is None else self.parent.energy(np.sin(position))

    @cached_property
    def ends(self) -> np.ndarray:
        """The lowest, middle and highest energy."""
        return self.energy(np.array([-1.0, 0.0, 1.0]))

    @property
    def reach(self) -> float:
        """Half the range of energies."""
        return float(np.ptp(self.ends)) / 2

    def child(self, centre: float, width: float) -> Window:
        """A window inside this one, narrowed if it would pass the edge."""
        centre = float(np.clip(centre, NARROWEST - np.pi / 2, np.pi / 2 - NARROWEST))
        return Window(self.step, centre, min(width, np.pi / 2 - abs(centre)), self)

    def chain(self) -> list[list[float]]:
        """Centres and widths from level 0 on."""
        return [*(self.parent.chain() if self.parent else []), [self.centre, self.width]]

    @classmethod
    def from_chain(cls, step: Step, chain: list[list[float]]) -> Window:
        """The inverse of `chain`."""
        parent = cls.from_chain(step, chain[:-1]) if len(chain) > 1 else None
        return cls(step, chain[-1][0], chain[-1][1], parent)


@dataclass(frozen=True)
class Census:
    """A spectrum as quadrature `weights` at `positions`, of which `target` is to be filled.

    Counts are good to `noise`.
    """

    positions: np.ndarray
    weights: np.ndarray
    target: float
    noise: float

    def excess(self, window: Window, centre: float) -> float:
        """The electrons beyond the target that a step at `centre` holds."""
        x = replace(window, centre=centre)(self.positions)
        return float(self.weights @ (1 - x)) / 2 - self.target

    def estimate(self, window: Window, low: float, high: float) -> float:
        """The middle of the centres that fit the count within its noise: in a gap, its middle."""
        ends = [
            crossing(lambda centre: self.excess(window, centre), side * self.noise, low, high, 24)
            for side in (-1, 1)
        ]
        return sum(ends) / 2

    def warm_excess(self, mu: float, kT: float) -> float:
        """The same for the Fermi function, if the positions are energies."""
        return float(self.weights @ fermi(self.positions, mu, kT)) - self.target

    def warm_level(self, kT: float, low: float, high: float) -> float:
        """The middle of the Fermi levels that fit the count within its noise."""
        ends = [
            crossing(lambda mu: self.warm_excess(mu, kT), side * self.noise, low, high)
            for side in (-1, 1)
        ]
        return sum(ends) / 2

    def correction(self, window: Window, low: float, high: float, slack: float) -> float | None:
        """A better centre between `low` and `high`, or None if this one is near the Fermi level.

        An excess up to `slack` is accepted. The count is right for a step whose tail just reaches
        a nearly empty band, so the answer is the mean position of the states under its slope.
        """
        excess = self.excess(window, window.centre)
        if abs(excess) <= max(self.noise, slack):
            return None
        side = -float(np.sign(excess))
        ends = (window.centre, high) if side > 0 else (low, window.centre)
        balanced = crossing(lambda at: self.excess(window, at), -side * self.noise / 2, *ends, 24)
        slope = self.weights * bump((self.positions - balanced) / window.width, window.step.beta)
        better = balanced
        if slope.sum() > self.noise:
            better += float(
                np.clip(
                    slope @ (self.positions - balanced) / slope.sum(), -window.width, window.width
                )
            )
        # States inside the end make up at most half their slope. If more is lacking, mu is beyond.
        if -side * self.excess(window, ends[side > 0]) > max(self.noise, 0.55 * slope.sum()):
            better = ends[side > 0] + side * window.width / 2
        return None if abs(better - window.centre) <= CENTRED * window.width else better

"""The electrons that a step would hold at any centre, and so the Fermi level."""

from dataclasses import dataclass, replace

import numpy as np

from parerg.methods.folded.filters.window import CENTRED, Window
from parerg.numerics.kaiser import bump
from parerg.numerics.moments import ChebyshevMoments
from parerg.numerics.occupations import crossing, fermi

BITS = 24  # of a centre: far finer than any window at that level
MOST_UNDER_SLOPE = 0.55  # states on one side of a centre hold half their slope at most; 10% spare


@dataclass(frozen=True)
class ElectronCount:
    """A spectrum as quadrature `weights` at `positions`, in which `target` electrons belong.

    Counts are good to `noise`.
    """

    positions: np.ndarray
    weights: np.ndarray
    target: float
    noise: float

    def excess(self, window: Window, centre: float) -> float:
        """Tr (1 - X) / 2 - target, for the window's step moved to `centre`."""
        x = replace(window, centre=centre)(self.positions)
        return float(self.weights @ (1 - x)) / 2 - self.target

    def thermal_excess(self, mu: float, kT: float) -> float:
        """Tr f(H) - target for the Fermi function f, if the positions are energies."""
        return float(self.weights @ fermi(self.positions, mu, kT)) - self.target

    def centre(self, window: Window, low: float, high: float) -> float:
        """The middle of the centres that fit the count within its noise: in a gap, its middle."""
        ends = [
            crossing(lambda centre: self.excess(window, centre), side * self.noise, low, high, BITS)
            for side in (-1, 1)
        ]
        return sum(ends) / 2

    def thermal_mu(self, kT: float, low: float, high: float) -> float:
        """The middle of the Fermi levels that fit the count within its noise."""
        ends = [
            crossing(lambda mu: self.thermal_excess(mu, kT), side * self.noise, low, high)
            for side in (-1, 1)
        ]
        return sum(ends) / 2

    def fixes(self, mu: float, kT: float, within: float) -> bool:
        """Whether all the Fermi levels that fit the count lie `within` this distance of `mu`."""
        below, above = (self.thermal_excess(mu + side * within, kT) for side in (-1, 1))
        return below < -self.noise and above > self.noise

    def better_centre(
        self, window: Window, low: float, high: float, slack: float, within: float = CENTRED
    ) -> float | None:
        """A centre between `low` and `high`, or None if the window's own is near the Fermi level.

        Near means `within` this share of its half-width, or an excess of at most `slack`. The count
        is right for a step whose tail just reaches a nearly empty band, so the answer is the mean
        position of the states under its slope.
        """
        excess = self.excess(window, window.centre)
        if abs(excess) <= max(self.noise, slack):
            return None
        side = -float(np.sign(excess))
        ends = (window.centre, high) if side > 0 else (low, window.centre)
        balanced = crossing(lambda at: self.excess(window, at), -side * self.noise / 2, *ends, BITS)
        slope = self.weights * bump((self.positions - balanced) / window.width, window.step.beta)
        better = balanced
        if slope.sum() > self.noise:
            mean = slope @ (self.positions - balanced) / slope.sum()
            better += float(np.clip(mean, -window.width, window.width))
        lacking = -side * self.excess(window, ends[side > 0])
        if lacking > max(self.noise, MOST_UNDER_SLOPE * slope.sum()):  # mu lies beyond the end
            better = ends[side > 0] + side * window.width / 2
        return None if abs(better - window.centre) <= within * window.width else better


def electrons_in_step(moments: ChebyshevMoments) -> float:
    """Tr (1 - X) / 2, from the traces of T_k(X): what rho so far holds of this level's states."""
    return (moments.traces[0] - moments.traces[1]) / 2

"""A level's step as a Chebyshev series, with the error that this causes."""

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.ndimage import maximum_filter1d

from parerg.numerics.chebyshev import Function, fit, nodes
from parerg.numerics.measure import Measure


class Series:
    """step(position(y)) within `ripple` on [-1, 1], with at least `order` + 2 `terms`.

    A `pinned` series is exactly -1 and 1 at the ends, so that it leaves ghosts as they are.
    """

    def __init__(
        self, position: Function, step: Function, ripple: float, order: float, pinned: bool
    ):
        terms = fit(lambda y: step(position(y)), ripple)[0]
        self.terms = np.pad(terms, (0, max(int(order) + 2 - len(terms), 0)))
        if pinned:
            low, high = np.array([-1, 1]) - chebval(np.array([-1.0, 1.0]), self.terms)
            self.terms[:2] += (high + low) / 2, (high - low) / 2
        points = nodes(4 * len(self.terms))
        self.positions = position(points)
        self.errors = abs(chebval(points, self.terms) - step(self.positions))

    def cost(self, distances: np.ndarray | float, spectrum: Measure) -> float:
        """The most that its ripple does to the energy, if `positions` are `distances` from mu."""
        envelope = maximum_filter1d(self.errors * abs(distances) / 2, 25)  # over a few ripples
        states = np.diff(spectrum.cumulative, prepend=0)
        return float(
            states @ np.interp(spectrum.points, nodes(len(envelope))[::-1], envelope[::-1])
        )

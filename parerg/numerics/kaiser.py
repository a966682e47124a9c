"""A smooth step that is exactly -1 and 1 outside a window, and needs few Chebyshev terms.

Its slope is Kaiser's window. For a given ripple and window it needs half the terms of erf.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.interpolate import CubicHermiteSpline
from scipy.special import i0

from parerg.numerics.chebyshev import coefficients

KNOTS = 16385  # enough for the interpolation error to be rounding


def bump(u: np.ndarray, beta: float) -> np.ndarray:
    """Kaiser's window: 1 at u = 0, about exp(-beta) at |u| = 1, and 0 beyond."""
    return (i0(beta * np.sqrt(np.maximum(1 - u * u, 0))) - 1) / (i0(beta) - 1)


class Step:
    """The rising function x(u), with x(0) = 0 and x = sign(u) for |u| >= 1."""

    def __init__(self, beta: float) -> None:
        self.beta = beta
        slope = Chebyshev(coefficients(lambda u: i0(beta * np.sqrt(1 - u * u)), 80))
        rise = slope.integ()
        rise -= rise(0)
        self._u = np.linspace(0, 1, KNOTS)
        self._x = np.maximum.accumulate(rise(self._u) / rise(1))
        self._spline = CubicHermiteSpline(self._u, self._x, slope(self._u) / rise(1))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.sign(u) * self._spline(np.minimum(abs(u), 1))

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """u(x), between -1 and 1."""
        size = np.minimum(abs(x), 1)
        u = np.interp(size, self._x, self._u)
        for _ in range(2):
            correction = (self._spline(u) - size) / np.maximum(self._spline(u, 1), 1e-6)
            u = np.clip(u - correction, 0, 1)
        return np.sign(x) * u


@cache
def step(beta: float) -> Step:
    """The step whose series ripple by about exp(-beta)."""
    return Step(beta)

"""Sums over a spectrum in [-1, 1] that is known only by its Chebyshev moments."""

from functools import cached_property

import numpy as np
from scipy.fft import dct, next_fast_len

from parerg.numerics.chebyshev import nodes


class Measure:
    """`weights @ f(points)` is the trace of f's series, cut at the order of the moments."""

    def __init__(self, moments: np.ndarray) -> None:
        self.moments = moments
        self.points = nodes(next_fast_len(max(6 * len(moments), 512)))[::-1]
        self.weights = self._weights(moments)

    def _weights(self, moments: np.ndarray) -> np.ndarray:
        return dct(moments, type=3, n=len(self.points))[::-1] / len(self.points)

    @cached_property
    def cumulative(self) -> np.ndarray:
        """The states below each point, blurred by Jackson's kernel so that it never falls."""
        size = len(self.moments) + 1
        angle, k = np.pi / size, np.arange(size - 1)
        damping = ((size - k) * np.cos(angle * k) + np.sin(angle * k) / np.tan(angle)) / size
        weights = np.maximum(self._weights(self.moments * damping), 0)
        return np.cumsum(weights) - weights / 2

"""Sums over a spectrum in [-1, 1] that is known only by its Chebyshev moments."""

from functools import cached_property

import numpy as np
from scipy.fft import dct, next_fast_len

from parerg.numerics.chebyshev import nodes


class ChebyshevMoments:
    """The `traces` of T_0, T_1, ... as a quadrature rule.

    `weights @ f(points)` is the trace of f's series, cut at the order of the traces.
    """

    def __init__(self, traces: np.ndarray) -> None:
        self.traces = traces
        self.points = nodes(next_fast_len(max(6 * len(traces), 512)))[::-1]
        self.weights = self._weights(traces)

    def _weights(self, traces: np.ndarray) -> np.ndarray:
        return dct(traces, type=3, n=len(self.points))[::-1] / len(self.points)

    def states_between(self, ends: np.ndarray | list[float]) -> float:
        """The states between two points, by `cumulative`."""
        return float(np.diff(np.interp(ends, self.points, self.cumulative))[0])

    @cached_property
    def cumulative(self) -> np.ndarray:
        """The states below each point, blurred by Jackson's kernel so that it never falls."""
        size = len(self.traces) + 1
        angle, k = np.pi / size, np.arange(size - 1)
        damping = ((size - k) * np.cos(angle * k) + np.sin(angle * k) / np.tan(angle)) / size
        weights = np.maximum(self._weights(self.traces * damping), 0)
        return np.cumsum(weights) - weights / 2

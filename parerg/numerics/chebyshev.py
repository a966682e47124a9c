"""Chebyshev series of scalar functions on [-1, 1]."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct

from parerg.errors import AccuracyError

Function = Callable[[np.ndarray], np.ndarray]

MAX_ORDER = 1 << 17


def nodes(count: int) -> np.ndarray:
    """The zeros of T_count, in descending order."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def transform(samples: np.ndarray) -> np.ndarray:
    """The coefficients, by FFT, of the polynomial that takes these values at the `nodes`."""
    series = dct(samples, type=2) / samples.shape[-1]
    series[..., 0] /= 2
    return series


def coefficients(function: Function, order: int) -> np.ndarray:
    """a_0 to a_order in function(x) = sum of a_k T_k(x)."""
    return transform(function(nodes(max(8 * order, 4096))))[: order + 1]


def fit(function: Function, accuracy: float) -> tuple[np.ndarray, float]:
    """The shortest series within `accuracy` of `function`, and its largest error.

    An accuracy below the rounding of the function's own values is raised to it.
    """
    count = 1024
    while count <= 4 * MAX_ORDER:
        samples = function(nodes(count))
        series = transform(samples)
        target = max(accuracy, 32 * np.finfo(float).eps * abs(samples).max())
        low, high = -1, count // 4
        if _tail(series, high) <= target:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if _tail(series, middle) <= target else (middle, high)
            return series[: high + 1], _tail(series, high)
        count *= 2
    raise AccuracyError(f"a Chebyshev series would need more than {MAX_ORDER} terms")


def _tail(series: np.ndarray, order: int) -> float:
    """The largest value, at the nodes, of the terms beyond `order`."""
    rest = series.copy()
    rest[: order + 1] = 0
    return float(abs(dct(rest, type=3)).max() / 2)

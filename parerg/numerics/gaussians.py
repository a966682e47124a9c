"""Sums of Gaussians over a spectrum: from its eigenvalues, its Chebyshev moments or its resolvent.

All three give D(E) = sum_n w_n g(E - e_n), where g is the Gaussian of unit area whose standard
deviation is `width`. The last two are exact up to a `tolerance`, as a share of g's height.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, next_fast_len
from scipy.special import erfcinv

from parerg.numerics.chebyshev import nodes

ELEMENTS = 2**20  # of a table of Gaussians that is held at one time
FAR = 9.0  # widths, beyond which a Gaussian is below the rounding of its height


def gaussian(x: np.ndarray, width: float) -> np.ndarray:
    """Return g(x), also for a complex x."""
    return np.exp(-0.5 * (x / width) ** 2) / (math.sqrt(2 * math.pi) * width)


def broadened(
    centres: np.ndarray, weights: np.ndarray, energies: np.ndarray, width: float
) -> np.ndarray:
    """Return sum_n weights[..., n] g(E - centres[n]), with the energies E along the last axis.

    The centres may be complex. Their real parts ascend.
    """
    found = np.zeros((*weights.shape[:-1], len(energies)), np.result_type(centres, weights))
    order, step = np.argsort(energies), int(np.clip(ELEMENTS // max(len(centres), 1), 1, 256))
    reach = FAR * width + abs(centres.imag).max(initial=0)
    for first in range(0, len(order), step):
        chosen = order[first : first + step]
        near = slice(*np.searchsorted(centres.real, energies[chosen[[0, -1]]] + [-reach, reach]))
        found[..., chosen] = weights[..., near] @ gaussian(
            energies[chosen] - centres[near, None], width
        )
    return found


def series_order(radius: float, width: float, tolerance: float) -> int:
    """Return the order at which g's Chebyshev series may be cut, on an interval of this half width.

    Coefficient k falls as exp(-(k width / radius)^2 / 2), so the tail is an error function. For a
    Gaussian as wide as the interval that law sets in late, which eight more terms make up for.
    """
    return math.ceil(math.sqrt(2) * erfcinv(tolerance) * radius / width) + 8


def from_moments(
    moments: np.ndarray, bounds: tuple[float, float], energies: np.ndarray, width: float
) -> np.ndarray:
    """Return D(E) from moments[..., k] = sum_n w_n T_k(y_n), with `bounds` mapped to y = -1 and 1.

    The Gaussian's own series is summed, so no damping kernel changes the shape of a peak.
    """
    count = next_fast_len(2 * moments.shape[-1])
    weights = dct(moments, type=3, n=count)[..., ::-1] / count
    return broadened(np.interp(nodes(count)[::-1], (-1, 1), bounds), weights, energies, width)


@dataclass(frozen=True)
class Contour:
    """The complex energies `z` at which the resolvent gives D(E).

    With z = x + i eta, Cauchy's formula on two lines beside the real axis reads

        g(E - e) = -Im integral g(E - z) / (z - e) dx / pi.

    The trapezoidal rule of spacing h errs by exp(-2 pi eta / h) from the pole at e, and by
    exp(2 pi eta / h - 2 (pi width / h)^2) from the growth of g off the axis. Both are
    exp(-(pi width / h)^2) at eta = pi width^2 / 2h.
    """

    z: np.ndarray
    spacing: float
    energies: np.ndarray
    width: float
    tolerance: float

    @classmethod
    def around(cls, energies: np.ndarray, width: float, tolerance: float) -> Contour:
        """Return the points, about one for each `width`, that lie near any of the `energies`."""
        exponent = math.log(2 / tolerance)
        spacing, height = math.pi * width / math.sqrt(exponent), width * math.sqrt(exponent) / 2
        reach = math.ceil(math.sqrt(2 * exponent * width**2 + height**2) / spacing)
        nearest = np.unique(np.round((energies - energies.min()) / spacing))
        steps = np.unique(nearest[:, None] + np.arange(-reach, reach + 1))
        return cls(
            energies.min() + spacing * steps + 1j * height, spacing, energies, width, tolerance
        )

    def summed(self, traces: np.ndarray) -> np.ndarray:
        """Return D(E) from traces[..., j] = sum_n w_n / (z_j - e_n)."""
        return -self.spacing / np.pi * broadened(self.z, traces, self.energies, self.width).imag

    def error(self, traces: np.ndarray) -> np.ndarray:
        """Return an estimate from above of the error of `summed`: the size of its terms, times
        the tolerance."""
        growth = math.exp((self.z[0].imag / self.width) ** 2 / 2)
        size = broadened(self.z.real, abs(traces), self.energies, self.width)
        return self.tolerance * growth * self.spacing / np.pi * size

"""The Fermi-Dirac function as a sum of few poles, in units in which kT is 1.

Near x = 0 a rational step is already much like it: its innermost poles are evenly spaced, as
Matsubara's are. Vector fitting (Gustavsen and Semlyen, IEEE Trans. Power Delivery 14, 1052, 1999)
moves them the rest of the way. Unlike AAA it keeps their number, and keeps them off the real axis.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import expit

from parerg.numerics.rational import PoleSum, fit, graded, least_squares, pole_basis
from parerg.numerics.rational_step import step

RELOCATIONS = 5  # two or three nearly always do
TRIALS = 5  # each starts from a step that is stricter by STRICTER, and so has about one more pole
STRICTER = 6.0


@lru_cache(maxsize=64)
def fermi_poles(depth: float, near: float, far: float) -> PoleSum:
    """r with |r(x) - f(x)| <= 1 / (1 / near + |x| / far) for x >= -depth.

    Where rounding prevents that, as for a depth beyond about 1e10, it is the nearest found.
    """
    # f is a step to this accuracy beyond ln(1 / near). A step that steep has its first pole at pi.
    gap = 2 / np.pi * np.log(4 / min(near, far))
    depth = max(depth, 2 * gap)
    x, check = (_grid(depth, points) for points in (10, 37))
    best = None
    for trial in range(TRIALS):
        stricter = STRICTER**-trial
        poles = step(gap, depth, stricter * near, stricter * far).poles
        for _ in range(RELOCATIONS):
            poles = _relocated(poles, x, expit(-x), 1 / near + abs(x) / far)
            found = fit(poles, x, expit(-x), 1 / near + abs(x) / far).outermost_first()
            excess = float(
                (abs(found(check) - expit(-check)) * (1 / near + abs(check) / far)).max()
            )
            if best is None or excess < best[1]:
                best = found, excess
            if excess <= 1:
                return found
    assert best is not None
    return best[0]


def _grid(depth: float, per_e_fold: int) -> np.ndarray:
    """The ripples crowd around x = 0 and toward the lower end, and die out far above."""
    bottom = -depth * (1 - np.linspace(0, 1, 3 * per_e_fold) ** 2 * 0.7)
    return np.concatenate([bottom, graded(-0.3 * depth, 1e4 * depth, 12, 2 * per_e_fold)])


def _relocated(poles: np.ndarray, x: np.ndarray, f: np.ndarray, emphasis: np.ndarray) -> np.ndarray:
    """The zeros of s = 1 + sum_j c_j / (x - z_j), for the s f that a sum on the poles fits best.

    If two of them fall on the real axis, the poles stay as they were.
    """
    basis, count = pole_basis(x, poles) * emphasis[:, None], len(poles)
    c = least_squares(np.hstack([basis, -f[:, None] * basis]), f * emphasis)[2 * count :]
    both = np.concatenate([poles, poles.conj()])
    residues = np.concatenate([c[:count] + 1j * c[count:], c[:count] - 1j * c[count:]]) / 2
    # The poles span many decades, so an eigensolver would lose the small ones. Aberth's iteration
    # on the polynomial s(x) prod (x - z_j) keeps their relative accuracy.
    zeros = poles * (1 + 1e-3 + 1e-3j)
    for _ in range(40):
        inverse = 1 / (zeros[:, None] - both)
        others = zeros[:, None] - np.concatenate([zeros, zeros.conj()])
        np.fill_diagonal(others, np.inf)
        value, slope = 1 + inverse @ residues, -(inverse**2) @ residues
        move = value / (slope + value * (inverse.sum(axis=1) - (1 / others).sum(axis=1)))
        zeros = zeros - move
        if (abs(move) <= 1e-9 * abs(zeros)).all():
            zeros = zeros.real + 1j * abs(zeros.imag)
            return zeros if (zeros.imag > 1e-4 * abs(zeros)).all() else poles
    return poles

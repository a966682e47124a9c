"""The Fermi-Dirac function, or another smearing, as a sum of few poles, in units in which kT is 1.

Near x = 0 a rational step is already much like Fermi's function: its innermost poles are evenly
spaced, as Matsubara's are. Vector fitting (Gustavsen and Semlyen, IEEE Trans. Power Delivery 14,
1052, 1999) moves them the rest of the way. Unlike AAA it keeps their number, and keeps them off the
real axis.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from parerg.numerics.rational import PoleSum, fit, graded, least_squares, pole_basis
from parerg.numerics.rational_step import step
from parerg.numerics.smearing import FERMI, Smearing

RELOCATIONS = 5  # two or three nearly always do
TRIALS = 10  # each starts with about one more pole.
STRICTER = 6.0  # A step that is stricter by this factor has about one more pole.


@lru_cache(maxsize=64)
def smeared_step(smearing: Smearing, depth: float, near: float, far: float) -> PoleSum:
    """r with |r(x) - f(x)| <= 1 / (1 / near + |x| / far) for x >= -depth.

    Where rounding prevents that, as for a depth beyond about 1e10, it is the nearest found.
    """
    tail = smearing.tail(min(near, far) / 4)  # beyond which f is a step
    depth = max(depth, (4 / np.pi if smearing is FERMI else 4) * tail)
    x, check = (_grid(depth, points, smearing) for points in (10, 37))
    f, emphasis = smearing.occupation(x), 1 / near + abs(x) / far
    best = None
    for poles in _first_guesses(smearing, tail, depth, near, far):
        for _ in range(RELOCATIONS):
            poles = _relocated(poles, x, f, emphasis)
            found = fit(poles, x, f, emphasis).outermost_first()
            error = abs(found(check) - smearing.occupation(check))
            excess = float((error * (1 / near + abs(check) / far)).max())
            if best is None or excess < best[1]:
                best = found, excess
            if excess <= 1:
                return found
    assert best is not None
    return best[0]


def _first_guesses(
    smearing: Smearing, tail: float, depth: float, near: float, far: float
) -> Iterator[np.ndarray]:
    """Ever more poles. A step as steep as Fermi's function has its first pole at i pi.

    The other smearings grow as exp(y^2) along the imaginary axis. They take a row of poles above
    their peak in place of the step's innermost, about one for each digit.
    """
    for trial in range(TRIALS):
        if smearing is FERMI:
            yield step(2 / np.pi * tail, depth, *STRICTER**-trial * np.array([near, far])).poles
        else:
            outer = step(tail, depth, near / 2**trial, far / 2**trial).poles
            t = np.linspace(-1, 1, int(0.45 * tail**2) + trial)
            yield np.append(outer[abs(outer) > tail], tail * (0.7 * t + 1j * (0.55 + 0.1 * t**2)))


def _grid(depth: float, per_e_fold: int, smearing: Smearing) -> np.ndarray:
    """The ripples crowd around x = 0 and toward the lower end, and die out far above."""
    bottom = -depth * (1 - np.linspace(0, 1, 3 * per_e_fold) ** 2 * 0.7)
    finest, points = 12 * smearing.width, 2 * per_e_fold / np.sqrt(smearing.width)
    return np.concatenate([bottom, graded(-0.3 * depth, 1e4 * depth, finest, points)])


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

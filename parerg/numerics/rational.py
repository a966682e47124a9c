"""Sums of simple poles that stand for the occupation of a state at x = e - mu.

Both kinds here hold from x = -depth up to infinity, where they vanish. So neither S^-1 nor the top
of the spectrum is needed, and a state far above mu costs nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class PoleSum:
    """r(x) = Re sum_j weights[j] / (x - poles[j]). The poles lie above the real axis."""

    poles: np.ndarray
    weights: np.ndarray

    def __call__(self, x: np.ndarray | float) -> np.ndarray:
        return ((1 / np.subtract.outer(x, self.poles)) @ self.weights).real

    def outermost_first(self) -> PoleSum:
        """The same sum, ordered by the falling distance of the poles from x = 0."""
        order = np.argsort(-abs(self.poles))
        return PoleSum(self.poles[order], self.weights[order])


def graded(low: float, high: float, finest: float, per_e_fold: float) -> np.ndarray:
    """Points from `low` to `high` whose spacing grows with |x| beyond `finest`."""
    first, last = np.arcsinh(np.array([low, high]) / finest)
    return finest * np.sinh(np.linspace(first, last, int(per_e_fold * abs(last - first)) + 2))


def peak(poles: np.ndarray) -> PoleSum:
    """prod_j |z_j|^2 / |x - z_j|^2: positive, 1 at x = 0, and falling as a high power of x."""
    z = poles / abs(poles).max()
    others = (z[:, None] - z + np.diag(np.ones(len(z)))) * (z[:, None] - z.conj())
    return PoleSum(poles, 2 * abs(poles).max() * np.prod(abs(z) ** 2 / others, axis=1))


def pole_basis(x: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The columns Re and -Im 1 / (x - z_j), whose coefficients are a weight's Re and Im."""
    inverse = 1 / (x[:, None] - poles)
    return np.hstack([inverse.real, -inverse.imag])


def least_squares(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The best c in A c = b, for columns of very different sizes."""
    sizes = np.linalg.norm(A, axis=0)
    return (linalg.lstsq(A / sizes, b, cond=1e-16, lapack_driver="gelsy")[0].T / sizes).T


def fit(poles: np.ndarray, x: np.ndarray, values: np.ndarray, emphasis: np.ndarray) -> PoleSum:
    """The sum on these poles that is nearest to `values`, with errors weighted by `emphasis`."""
    c = least_squares(pole_basis(x, poles) * emphasis[:, None], values * emphasis)
    return PoleSum(poles, c[: len(poles)] + 1j * c[len(poles) :])

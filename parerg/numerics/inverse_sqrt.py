"""S^(-1/2) by the coupled Newton-Schulz iteration, for any kind of distributed matrix."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

M = TypeVar("M")

MAX_STEPS = 60


class Algebra(Protocol[M]):
    """Arithmetic on one kind of matrix."""

    def product(self, a: M, b: M) -> M:
        """a b, without negligible entries."""

    def combine(self, terms: Sequence[tuple[float, M]], shift: float = 0.0) -> M:
        """The weighted sum of matrices, plus `shift` times the identity."""

    def norm(self, a: M) -> float:
        """The Frobenius norm."""


def inverse_sqrt(
    algebra: Algebra[M],
    S: M,
    lowest: float,
    highest: float,
    on_step: Callable[[], None] = lambda: None,
) -> tuple[M, float]:
    """Z = S^(-1/2), and the Frobenius norm of the last 1 - A B: infinite if it diverged.

    With T = (3 - A B) / 2, the step A <- T A, B <- B T takes A = 1 / sqrt(highest) to Z, and
    B = S A to its inverse. `highest` must bound S's spectrum. `lowest` need only estimate its
    other end: it scales each step so that small eigenvalues of A B grow by 6.75, not 2.25.
    The iteration diverges exactly when S is not positive definite.
    """
    scale = highest**-0.5
    A, B = algebra.combine([(0.0, S)], scale), algebra.combine([(scale, S)])
    floor = float(np.sqrt(np.clip(lowest / highest, 1e-4, 1.0)))
    previous = np.inf
    for _ in range(MAX_STEPS):
        AB = algebra.product(A, B)
        residual = algebra.norm(algebra.combine([(-1.0, AB)], 1.0))
        # Convergence is quadratic, so a small residual that stops halving is rounding or dropping.
        settled = residual < 1e-14 or 1e-2 > residual > previous / 2
        if settled or not residual < 1e8:
            return A, residual if settled else np.inf
        boost = float(np.sqrt(3 / (1 + floor + floor**2)))
        floor = boost * floor * (3 - (boost * floor) ** 2) / 2
        T = algebra.combine([(-(boost**3) / 2, AB)], 1.5 * boost)
        A, B, previous = algebra.product(T, A), algebra.product(B, T), residual
        if residual < 1e-8:
            return A, residual**2
        on_step()
    return A, np.inf

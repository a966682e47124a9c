"""S^(-1/2) by the coupled Newton-Schulz iteration, for any kind of distributed matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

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


@dataclass(frozen=True)
class Iterate(Generic[M]):
    """The iteration after some `steps`.

    `floor` estimates the root of A B's lowest eigenvalue, and `residual` is the last step's.
    """

    A: M
    B: M
    floor: float
    residual: float
    steps: int


def inverse_sqrt(
    algebra: Algebra[M],
    S: M,
    lowest: float,
    highest: float,
    on_step: Callable[[Iterate[M]], None] = lambda _: None,
    now: Iterate[M] | None = None,
    near: float = 0.0,
) -> tuple[M, float]:
    """Z = S^(-1/2), and the Frobenius norm of the last 1 - A B: infinite if it diverged.

    With T = (3 - A B) / 2, the step A <- T A, B <- B T takes A = 1 / sqrt(highest) to Z, and
    B = S A to its inverse. `highest` must bound S's spectrum. `lowest` need only estimate its
    other end: it scales each step so that small eigenvalues of A B grow by 6.75, not 2.25.
    The iteration diverges exactly when S is not positive definite. It continues from `now`. If
    only a rough Z is needed, it ends when A B's eigenvalues should have come `near` to 1.
    """
    if now is None:
        scale, floor = highest**-0.5, float(np.sqrt(np.clip(lowest / highest, 1e-4, 1.0)))
        now = Iterate(
            algebra.combine([(0.0, S)], scale), algebra.combine([(scale, S)]), floor, np.inf, 0
        )
    while now.steps < MAX_STEPS:
        AB, floor = algebra.product(now.A, now.B), now.floor
        residual = algebra.norm(algebra.combine([(-1.0, AB)], 1.0))
        # Convergence is quadratic, so a small residual that stops halving is rounding or dropping.
        settled = residual < 1e-14 or 1e-2 > residual > now.residual / 2
        if settled or not residual < 1e8:
            return now.A, residual if settled else np.inf
        boost = float(np.sqrt(3 / (1 + floor + floor**2)))
        floor = boost * floor * (3 - (boost * floor) ** 2) / 2
        T = algebra.combine([(-(boost**3) / 2, AB)], 1.5 * boost)
        A = algebra.product(T, now.A)
        if residual < 1e-8:
            return A, residual**2
        if near and 1 - floor**2 < near:
            return A, near
        now = Iterate(A, algebra.product(now.B, T), floor, residual, now.steps + 1)
        on_step(now)
    return now.A, np.inf

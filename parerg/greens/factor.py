"""G(z) at one energy, applied to vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parerg.linalg.selinv.solver import Solver


class Factor:
    """Applies `size` d A^-1 d to vectors, where `solver` holds the factor of A. All is collective.

    With A = d (H - z S) d / unit and size = -1 / unit, that is G(z) = (z S - H)^-1. The diagonal
    matrix d scales the orbitals, and is None for 1. A factor is valid until the next elimination.
    """

    def __init__(self, solver: Solver, size: float, d: np.ndarray | None) -> None:
        self._solver, self._size, self._d = solver, size, d

    @property
    def below(self) -> int:
        """The number of eigenvalues below z, if z is real."""
        return int(self._solver.inertia.negative[0])

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return G(z) B."""
        return self._apply(self._solver.solve, B)

    def whiten(self, B: np.ndarray) -> np.ndarray:
        """Return vectors of covariance d A^-1 d from white noise B, for a definite matrix A."""
        X = self._solver.whiten(B)
        return X if self._d is None else self._d[:, None] * X

    def _apply(self, solve: Callable[[np.ndarray], np.ndarray], B: np.ndarray) -> np.ndarray:
        X = solve(B if self._d is None else self._d[:, None] * B)
        X *= self._size if self._d is None else self._size * self._d[:, None]
        return X

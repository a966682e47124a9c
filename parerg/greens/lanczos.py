"""Block Lanczos on one factor of H - shift S, for a real shift.

    T = (H - shift S)^-1 S = -G(shift) S

has the eigenvectors of H v = e S v, and the eigenvalues theta = 1 / (e - shift). So the states
nearest the shift lie at the two ends of its spectrum, where Lanczos' method finds them first. T is
self-adjoint in the product u* S v, and real if H and S are. A block of b vectors finds b copies of
a degenerate eigenvalue, and shares each sweep over the factor among them. SLEPc cannot do this
work, since a real PETSc holds no complex H(k).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parerg.greens.factor import Factor
from parerg.greens.pencil import Pencil
from parerg.greens.scale import EPSILON
from parerg.parallel.comm import summed

TINY = float(np.finfo(float).tiny)
# A unit vector that keeps less than this squared norm when it is projected for the second time
# consisted of rounding errors within the basis.
DEPENDENT = 1e-8
# One that keeps more than this has lost no digit, and needs no further projection.
INDEPENDENT = 0.25


class Ritz(NamedTuple):
    """The approximate eigenpairs that a Lanczos basis holds.

    On each side of the shift, the j-th of the `energies` lies farther out than the j-th eigenvalue.
    `residuals` are the norms of H v - e S v, in the metric of S^-1. An eigenvalue lies between each
    energy and its `inner` bound. The columns of `coefficients` give the vectors v in the basis.
    """

    energies: np.ndarray
    residuals: np.ndarray
    inner: np.ndarray
    coefficients: np.ndarray


class Lanczos:
    """An S-orthonormal basis of the span of T X, T^2 X, ..., and the matrix of T in it.

    `factor` is G(shift), and X is `start`. The basis is orthogonal to the eigenvectors that are
    `known`, and has room for `most` vectors. T is taken in the unit of the pencil's scale, so that
    no square overflows. All methods are collective.
    """

    def __init__(
        self,
        pencil: Pencil,
        factor: Factor,
        shift: float,
        known: np.ndarray,
        start: np.ndarray,
        most: int,
    ) -> None:
        self._pencil, self._factor, self._shift = pencil, factor, shift
        self._first, self._most = known.shape[1], most
        room = self._first + most + start.shape[1]
        # Each vector is a row here, so that the pages of the unused ones are never touched.
        self._basis = np.empty((room, len(start)), pencil.dtype)
        self._basis[: self._first] = known.T
        self._T = np.zeros((room - self._first,) * 2, pencil.dtype)
        # The newest block is rows `_newest` to `_end`. T has been applied to all before it.
        self._previous = self._newest = self._end = self._first
        # Starting from T X keeps the vectors as small on a high wall as the eigenvectors are.
        # If the shift has hit an eigenvalue to the last digit, the basis stays empty.
        with np.errstate(all="ignore"):
            first = self._times_T(pencil.overlap(start))
        if np.isfinite(summed(pencil.comm, np.vdot(first, first))):
            self._append(first, 0)

    @property
    def size(self) -> int:
        """The number of vectors to which T has been applied."""
        return self._newest - self._first

    @property
    def can_grow(self) -> bool:
        """Whether there is a next block, and room for it."""
        return self._newest < self._end <= self._first + self._most

    def grow(self) -> None:
        """Apply T to the newest block, and add what is new in the product to the basis."""
        columns = slice(self.size, self._end - self._first)
        coefficients = self._append(self._times_T(self._S_newest), self._previous)[self._first :]
        self._T[: len(coefficients), columns] = coefficients

    def ritz(self) -> Ritz:
        """Return the Ritz pairs of T, each improved by one more multiplication with T.

        If T u = theta u + r, then v = u + r / theta has the residual |r| / theta^2 in H. Since r
        lies in the newest block, this takes no further solve.
        """
        size = self.size
        theta, u = shared_eigh(self._pencil, self._T[:size, :size])
        theta = np.where(abs(theta) > 1e-100, theta, 1e-100)
        r = self._T[size : self._end - self._first, :size] @ u / theta
        relative, distances = np.linalg.norm(r, axis=0), self._pencil.scale.unit / theta
        return Ritz(
            self._shift + distances,
            relative * abs(distances),
            self._shift + distances / (1 + relative),
            np.vstack([u, r]),
        )

    def vectors(self, coefficients: np.ndarray) -> np.ndarray:
        """Return this rank's rows of the vectors that have these coefficients in the basis."""
        return self._basis[self._first : self._end].T @ coefficients

    def _times_T(self, SV: np.ndarray) -> np.ndarray:
        TV = self._factor.solve(SV)
        TV *= -self._pencil.scale.unit
        return TV

    def _append(self, W: np.ndarray, first: int) -> np.ndarray:
        """Add a block, so that the basis spans W too, and return W's coefficients in the basis.

        But for rounding, W is orthogonal to the vectors before number `first`, so the first
        projection leaves those out. A direction in which only rounding is left of W is kept if it
        is new, since it may hold a further copy of a degenerate eigenvalue.
        """
        pencil = self._pencil
        old, new = np.zeros((self._end, W.shape[1]), W.dtype), np.eye(W.shape[1], dtype=W.dtype)
        SW = pencil.overlap(W)
        for again in range(4):
            basis = self._basis[0 if again else first : self._end]
            if len(basis):
                overlaps = products(pencil, basis.T, SW)
                W -= basis.T @ overlaps
                old[self._end - len(basis) :] += overlaps @ new
                SW = pencil.overlap(W)
            squares, U = shared_eigh(pencil, products(pencil, W, SW))
            if again:
                squares, U = squares[squares > DEPENDENT], U[:, squares > DEPENDENT]
            else:
                squares = np.maximum(squares, max(EPSILON * squares[-1], TINY))
            norms = np.sqrt(squares)
            W, new = W @ (U / norms), (U * norms).conj().T @ new
            SW = SW @ (U / norms) if pencil.has_overlap else W
            if again and (squares > INDEPENDENT).all():
                break
        self._previous, self._newest, self._S_newest = self._newest, self._end, SW
        self._end += W.shape[1]
        self._basis[self._newest : self._end] = W.T
        return np.vstack([old, new])


def products(pencil: Pencil, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return U* V, summed over the ranks. Only V, the smaller, is copied for its conjugate."""
    return summed(pencil.comm, U.T @ V.conj()).conj()


def shared_eigh(pencil: Pencil, small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs of a small Hermitian matrix, of which the lower triangle is read.

    They are rank 0's, so that all ranks combine their rows of the vectors alike.
    """
    return pencil.comm.bcast(np.linalg.eigh(small) if pencil.comm.rank == 0 else None)

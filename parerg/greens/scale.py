"""The units in which an elimination works, so that the caller's units and zero do not matter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parerg.linalg.patterns import diagonal, identity, norm
from parerg.linalg.rows import Rows
from parerg.parallel.comm import Lookup, joined
from parerg.parallel.runtime import MPI

EPSILON = float(np.finfo(float).eps)
SAMPLE = 2048  # rows of each matrix from which the scale is taken; a median needs no more

Pair = tuple[Rows, Rows | None]  # H, and S unless the basis is orthonormal


@dataclass(frozen=True)
class Scale:
    """The elimination works on (H - `origin` S) / `unit`, whose typical entries are of order 1.

    `origin` lies in the spectrum, and `unit` is a power of two. `half_width`, in the caller's
    units, is a lower bound on dE, half the width of the spectrum. A minority of far states, such
    as walls and core states, does not raise it.
    """

    origin: float = 0.0
    unit: float = 1.0
    half_width: float = 1.0

    @classmethod
    def of(cls, pairs: Sequence[Pair]) -> Scale:
        """Return the one scale of several pairs of H and S. Collective.

        Each orbital's energy H_ii / S_ii lies in the spectrum, and its variance is at most dE^2.
        So dE is at least the root of the median variance, and half of any range of those energies.
        """
        samples = np.concatenate([_orbitals(*pair) for pair in pairs])
        energies, spreads = np.sort(samples[:, 0]), samples[:, 1]
        half = len(energies) // 2
        densest = float((energies[half:] - energies[: len(energies) - half]).min())
        origin = float(energies[half])
        # Where most orbitals are uncoupled and alike, the others have to set the scale.
        others = np.concatenate([spreads, abs(energies - origin) / 2])
        width = max(float(np.median(spreads)), densest / 2) or (
            float(np.median(others[others > 0])) if others.any() else _any_width(pairs, origin)
        )
        return cls(origin, 2.0 ** round(math.log2(width)), width)

    @property
    def resolution(self) -> float:
        """The least distance at which counting tells two eigenvalues apart."""
        return 64 * EPSILON * self.half_width


def orbital_scales(S: Rows | None) -> np.ndarray | None:
    """Return the powers of two, d, that put the diagonal of d S d in [1/2, 2]. Collective.

    They belong to this rank's rows, and are None if all are 1. Such a scaling is exact.
    """
    if S is None:
        return None
    powers = np.round(-np.log2(diagonal(S)) / 2)
    return np.exp2(powers) if S.comm.allreduce(bool(powers.any()), op=MPI.LOR) else None


def entry_scales(A: Rows, d: np.ndarray) -> np.ndarray:
    """Return d_i d_j for each of this rank's entries A_ij. Collective."""
    row, column, _ = A.entries()
    return d[row - A.start] * Lookup(A.comm, A.cuts, column)(d)


def scaled(A: Rows, d: np.ndarray | None) -> Rows:
    """Return d A d, which takes H and S to the scaled orbitals, and rho or G back. Collective."""
    return A if d is None else A.with_values(A.local.data * entry_scales(A, d))


def _orbitals(H: Rows, overlap: Rows | None) -> np.ndarray:
    """Return, for evenly spaced rows i, e = H_ii / S_ii and a lower bound on the variance's root.

    The variance is r* S^-1 r / S_ii for the column r of H - e S, and S^-1 >= 1 / |S|.
    """
    S = overlap or identity(H)
    stride = math.ceil(H.n / SAMPLE) | 1  # odd, so that it meets both sites of a dimer
    rows = np.arange(-H.start % stride, H.local.shape[0], stride)
    norms = diagonal(S)[rows]
    energies = diagonal(H)[rows] / norms
    defect = (H.local[rows] - S.local[rows].multiply(energies[:, None])).tocsr()
    largest = float(abs(defect.data).max(initial=0)) or 1.0  # so that no square overflows
    squares = np.asarray(abs(defect / largest).power(2).sum(axis=1)).ravel()
    spreads = largest * np.sqrt(squares / norms / (1.0 if overlap is None else norm(S)))
    spreads[spreads <= 4 * EPSILON * abs(energies)] = 0
    return joined(H.comm, np.column_stack([energies, spreads]))


def _any_width(pairs: Sequence[Pair], origin: float) -> float:
    """Return a width from the largest entry of H - origin S, or the rounding if that is zero."""
    largest = 0.0
    for H, S in pairs:
        defect = H.local - origin * (S or identity(H)).local
        largest = max(largest, *H.comm.allgather(float(abs(defect.data).max(initial=0))))
    return max(largest / 4, 64 * EPSILON * abs(origin)) or 1e-100

"""The eigenpairs that have been found so far, each checked by its residual in H itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from parerg.greens.factor import Factor
from parerg.greens.lanczos import products
from parerg.greens.pencil import Pencil
from parerg.greens.scale import EPSILON
from parerg.linalg.eigen import eigh_small
from parerg.parallel.comm import summed
from parerg.parallel.runtime import COMPLEX_PETSC

# Rounding adds states from all over the spectrum to a vector, and a correction divides each by
# its distance from the shift. Where two do not suffice, the factor needs pivoting.
CORRECTIONS = 2


@dataclass(frozen=True)
class Eigenpairs:
    """Ascending energies, and this rank's rows of the S-normalised vectors, one a column."""

    energies: np.ndarray
    vectors: np.ndarray

    def only(self, which: np.ndarray | slice) -> Eigenpairs:
        """Return some of the pairs."""
        return Eigenpairs(self.energies[which], self.vectors[:, which])


def checked_pairs(
    pencil: Pencil, V: np.ndarray, factor: Factor, allowed: Callable[[np.ndarray], np.ndarray]
) -> Eigenpairs:
    """Return the eigenpairs in the span of V whose residuals r = H v - e S v are `allowed` at e.

    Lanczos' own estimate of r is blind to the rounding of the `factor` that it used. What that has
    left in a vector is removed by v -> v + G r, as in iterative refinement. The columns of V must
    be nearly orthonormal. Collective.
    """
    for done in range(CORRECTIONS + 1):
        pairs, R = _rayleigh_ritz(pencil, V)
        # The product H v has rounding errors of its own, which no vector can get below.
        lengths = _norms(
            pencil, pairs.vectors if pencil.d is None else (pairs.vectors.T / pencil.d).T
        )
        least = 64 * EPSILON * (pencil.scale.half_width + abs(pairs.energies)) * lengths
        residuals = _norms(pencil, R if pencil.d is None else (R.T * pencil.d).T)
        good = pencil.scale.unit * residuals <= np.maximum(allowed(pairs.energies), least)
        if good.all():
            return pairs
        if done < CORRECTIONS:
            V = pairs.vectors
            V[:, ~good] += pencil.scale.unit * factor.solve(R[:, ~good])
    return pairs.only(good)


def _rayleigh_ritz(pencil: Pencil, V: np.ndarray) -> tuple[Eigenpairs, np.ndarray]:
    """Return the eigenpairs of H within the span of V, and H v - e S v in the scale's unit."""
    origin, unit = pencil.scale.origin, pencil.scale.unit
    SV, HV = pencil.overlap(V), pencil.times_H(V)
    if origin:
        HV -= origin * SV
    HV /= unit
    small = products(pencil, V, HV), products(pencil, V, SV)
    by_slepc = COMPLEX_PETSC or pencil.dtype.kind == "f"
    x, U = pencil.comm.bcast(_eigh(*small, by_slepc) if pencil.comm.rank == 0 else None)
    V, HV = V @ U, HV @ U
    HV -= (SV @ U if pencil.has_overlap else V) * x
    return Eigenpairs(origin + unit * x, V), HV


def _eigh(H: np.ndarray, S: np.ndarray, by_slepc: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs of a small pencil, without the directions that S nearly lacks."""
    squares, U = np.linalg.eigh(S)
    independent = squares > 1e-4 * squares[-1]  # Among nearly orthonormal vectors, all are near 1.
    U = U[:, independent] / np.sqrt(squares[independent])
    H = U.conj().T @ H @ U
    x, rotation = (eigh_small if by_slepc else linalg.eigh)((H + H.conj().T) / 2)
    return x, U @ rotation


def _norms(pencil: Pencil, V: np.ndarray) -> np.ndarray:
    parts = (V.real, V.imag) if np.iscomplexobj(V) else (V,)
    return np.sqrt(summed(pencil.comm, np.sum([np.einsum("ik,ik->k", x, x) for x in parts], 0)))

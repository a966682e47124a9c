"""H v = e S v for dense matrices that one rank holds: the solver under every one-rank use.

The vectors are columns with v* S v = 1. With an overlap cut-off, the directions in which S is below
it are left out, which is called canonical orthogonalisation.
"""

from __future__ import annotations

import numpy as np

from parerg.linalg.eigen import eigh_lapack
from parerg.numerics.overlap import refusal

# Up to this size NumPy's loop over a stack is faster than a call of LAPACK for each matrix.
STACKED_ROWS = 24


def eigenpairs(
    H: np.ndarray, S: np.ndarray | None, norms: np.ndarray, cutoff: float | None, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues and their vectors, without those that the cut-off removes.

    H may be overwritten. `norms` is each orbital's overlap with itself, by which S is scaled to a
    unit diagonal before the cut. The errors are those of `stacked_eigenpairs`.
    """
    if S is None or cutoff is None:
        (energies,), (V,) = stacked_eigenpairs(H[None], None if S is None else S[None], None, tol)
        return energies, V
    d = norms[:, None] ** -0.5
    (energies,), (V,) = stacked_eigenpairs((d * H * d.T)[None], (d * S * d.T)[None], cutoff, tol)
    present = ~np.isnan(energies)
    return energies[present], d * V[:, present]


def stacked_eigenpairs(
    H: np.ndarray, S: np.ndarray | None, cutoff: float | None, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return `energies[p, m]` and `vectors[p, :, m]` for each H[p] and S[p] of two stacks.

    H may be overwritten. A direction that the cut-off removes has the energy NaN and the vector 0.
    If an overlap is not positive definite, this raises the error that names its eigenvalues.
    """
    if S is None:
        return _eigh(H)
    if cutoff is not None:
        return _above_cutoff(H, S, cutoff)
    try:
        return _eigh(H, S)
    except np.linalg.LinAlgError:
        of_overlap = _eigh(S.copy())[0]
        raise refusal(of_overlap.min(), of_overlap.max(), tol) from None


def _eigh(H: np.ndarray, S: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a stack, which may be overwritten. Raises `LinAlgError` for a bad overlap."""
    if len(H) == 1:
        energies, V = eigh_lapack(H[0], None if S is None else S[0])
        return energies[None], V[None]
    if S is None:
        return np.linalg.eigh(H)
    if H.shape[1] <= STACKED_ROWS or not len(H):
        # With S = L L*, the columns of L^-* are orthonormal.
        return _in_basis(H, np.linalg.inv(_adjoints(np.linalg.cholesky(S))))
    all_energies, all_vectors = zip(*map(eigh_lapack, H, S), strict=True)
    return np.array(all_energies), np.array(all_vectors)


def _above_cutoff(H: np.ndarray, S: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise each H among those eigenvectors of its S whose eigenvalue is `cutoff` or more."""
    norms, Z = _eigh(S.copy())
    energies, V = np.full(norms.shape, np.nan), np.zeros(Z.shape, np.result_type(H, Z))
    lost = (norms < cutoff).sum(axis=1)
    for count in np.unique(lost[lost < norms.shape[1]]):
        at = lost == count
        X = Z[at, :, count:] / np.sqrt(norms[at, None, count:])
        energies[at, count:], V[at, :, count:] = _in_basis(H[at], X)
    return energies, V


def _in_basis(H: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise each H among the S-orthonormal columns of its X."""
    energies, U = _eigh(_adjoints(X) @ H @ X)
    return energies, X @ U


def _adjoints(stack: np.ndarray) -> np.ndarray:
    return stack.conj().transpose(0, 2, 1)

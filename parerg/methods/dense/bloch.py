"""The eigenpairs of H(k) = sum_R H(R) exp(2 pi i k.R), for a cell that one rank holds whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.patterns import diagonal, stored_on
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel
from parerg.methods.dense.lapack import eigenpairs, stacked_eigenpairs
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.comm import joined

# The table of shifts and pairs of orbitals is kept dense, for BLAS, if more of it is filled.
DENSE_TABLE = 0.1


def eigenpairs_at(
    H: Rows, S: Rows | None, k: np.ndarray, cutoff: float | None, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues at one k-point, their vectors V as columns, and S(k) V.

    This rank must hold all rows of H and S. If they are not periodic, k does not matter. V is in
    their own basis, with V* S V = 1. Raises the overlap's error if it is not positive definite, or
    so nearly singular that rounding may move an eigenvalue by sqrt(tol) of the spectrum's width.
    """

    def at_k(A: Rows) -> np.ndarray:
        return (A.at(k) if isinstance(A, PeriodicRows) else A).local.toarray()

    if S is None:
        energies, V = eigenpairs(at_k(H), None, np.ones(H.n), None, tol)
        return energies, V, V
    overlap, norms = at_k(S), diagonal(S)
    energies, V = eigenpairs(at_k(H), overlap, norms, cutoff, tol)
    if cutoff is None:
        # For orbitals of unit norm, the squared lengths of the vectors add up to Tr(S^-1).
        lowest, d = 1 / float(norms @ (abs(V) ** 2).sum(axis=1)), norms**-0.5
        if RESOLUTION * (d * (abs(overlap) @ d)).max() > np.sqrt(tol) * lowest:
            lowest, highest = np.linalg.eigvalsh(overlap * np.outer(d, d))[[0, -1]]
            if RESOLUTION * highest > np.sqrt(tol) * lowest:
                raise refusal(lowest, highest, tol)
    return energies, V, overlap @ V


@dataclass(frozen=True)
class Bands:
    """A stack of spectra: `vectors[p, :, m]` belongs to `energies[p, m]`.

    `noise` bounds each energy's rounding error. A direction that the overlap's cut-off has left
    out has the energy NaN and the vector 0.
    """

    energies: np.ndarray
    vectors: np.ndarray
    noise: np.ndarray


class WholeCell:
    """A copy of a periodic channel on every rank, which diagonalises many k-points at a time.

    Its orbitals have unit norm, and its zero of energy is their median on-site energy. Entry e
    of the channel's pattern lies in the block `r[e]`, at the pair of orbitals `pair[e]`.
    """

    def __init__(self, channel: Channel, blocks: int) -> None:
        pattern, comm = channel.pattern, channel.H.comm
        self.n = n = pattern.n
        row, column = (joined(comm, index.astype(np.int64)) for index in pattern.entries()[:2])
        self.r, column = np.divmod(column, n)
        self._places, self.pair = np.unique(row * n + column, return_inverse=True)
        self._shape = blocks, len(self._places)
        self._is_dense = len(row) > DENSE_TABLE * blocks * len(self._places)
        self.width = 0 if self._is_dense else len(row)  # of `in_real_space`'s arrays, for each k

        norms = joined(comm, diagonal(channel.S)) if channel.S else np.ones(n)
        self._scale = (norms[row] * norms[column]) ** -0.5
        self._shift = float(np.median(joined(comm, diagonal(channel.H)) / norms))
        H = self._scale * joined(comm, stored_on(channel.H, pattern).local.data)
        S = 1.0 * ((row == column) & (self.r == 0))
        if channel.S:
            S = self._scale * joined(comm, stored_on(channel.S, pattern).local.data)
        H = H - self._shift * S
        self._H, self._S = self._table(H), self._table(S) if channel.S else None
        self._norms = [float(np.bincount(row, abs(A)).max()) for A in (H, S)]

    def _table(self, values: np.ndarray) -> np.ndarray | sparse.csr_matrix:
        table = sparse.csr_matrix((values, (self.r, self.pair)), shape=self._shape)
        return table.toarray() if self._is_dense else table

    def _at(self, table: np.ndarray | sparse.csr_matrix, phases: np.ndarray) -> np.ndarray:
        stack = np.zeros(
            (len(phases), self.n**2), phases.dtype if table.dtype.kind == "f" else complex
        )
        stack[:, self._places] = phases @ table
        return stack.reshape(-1, self.n, self.n)

    def bands(self, phases: np.ndarray, cutoff: float | None, tol: float) -> Bands:
        """Return the eigenpairs at the k-points whose exp(2 pi i k.R) are the rows of `phases`."""
        S = None if self._S is None else self._at(self._S, phases)
        energies, V = stacked_eigenpairs(self._at(self._H, phases), S, cutoff, tol)
        # Rounding the entries of H and S moves e by eps (|H| + |e| |S|) |v|^2.
        sizes = self._norms[0] + (abs(energies) + abs(self._shift)) * self._norms[1]
        lengths = 1.0 if self._S is None else (abs(V) ** 2).sum(axis=1)
        return Bands(energies + self._shift, V, RESOLUTION / 4 * sizes * lengths)

    def in_real_space(self, V: np.ndarray, factors: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return sum_km factors[k, m] exp(-2 pi i k.R) v_km v_km*, at each entry of the pattern."""
        used = factors.any(axis=0)
        V = V[:, :, used]
        at_k = (V * factors[:, None, used]) @ V.conj().transpose(0, 2, 1)
        at_k = at_k.reshape(len(V), self.n**2)[:, self._places]
        if self._is_dense:
            return self._scale * (phases.conj().T @ at_k)[self.r, self.pair]
        return self._scale * np.einsum("ke,ke->e", phases.conj()[:, self.r], at_k[:, self.pair])

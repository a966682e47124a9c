"""H(k) of a cell that one rank holds whole, diagonalised for many k-points at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.patterns import diagonal, stored_on
from parerg.methods.contract import Channel
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.comm import joined

# The table of shifts and pairs of orbitals is kept dense, for BLAS, if more of it is filled.
DENSE_TABLE = 0.1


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
    """A periodic channel on every rank, in orbitals of unit norm and with the mean level at 0.

    Entry e of the channel's pattern lies in the block `r[e]`, at the pair of orbitals `pair[e]`.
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
        self._shift = float(np.mean(joined(comm, diagonal(channel.H)) / norms))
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
        """The eigenpairs at the k-points whose exp(2 pi i k.R) are the rows of `phases`."""
        H = self._at(self._H, phases)
        if self._S is None:
            energies, V = np.linalg.eigh(H)
        elif cutoff is None:
            energies, V = _by_cholesky(H, self._at(self._S, phases), tol)
        else:
            energies, V = above_cutoff(H, self._at(self._S, phases), cutoff)
        # Rounding the entries of H and S moves e by eps (|H| + |e| |S|) |v|^2.
        sizes = self._norms[0] + (abs(energies) + abs(self._shift)) * self._norms[1]
        lengths = 1.0 if self._S is None else (abs(V) ** 2).sum(axis=1)
        return Bands(energies + self._shift, V, RESOLUTION / 4 * sizes * lengths)

    def in_real_space(self, V: np.ndarray, factors: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """sum_km factors[k, m] exp(-2 pi i k.R) v_km v_km*, at each entry of the pattern."""
        used = factors.any(axis=0)
        V = V[:, :, used]
        at_k = (V * factors[:, None, used]) @ V.conj().transpose(0, 2, 1)
        at_k = at_k.reshape(len(V), self.n**2)[:, self._places]
        if self._is_dense:
            return self._scale * (phases.conj().T @ at_k)[self.r, self.pair]
        return self._scale * np.einsum("ke,ke->e", phases.conj()[:, self.r], at_k[:, self.pair])


def _by_cholesky(H: np.ndarray, S: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """With S = L L*, the columns of X = L^-* are orthonormal."""
    try:
        L = np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        norms = np.linalg.eigvalsh(S)
        raise refusal(norms.min(), norms.max(), tol) from None
    return _in_basis(H, np.linalg.inv(L.conj().transpose(0, 2, 1)))


def above_cutoff(H: np.ndarray, S: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Canonical orthogonalisation of a stack: H among the eigenvectors of S from `cutoff` on."""
    norms, Z = np.linalg.eigh(S)
    energies, V = np.full(norms.shape, np.nan), np.zeros(Z.shape, np.result_type(H, Z))
    lost = (norms < cutoff).sum(axis=1)
    for count in np.unique(lost[lost < norms.shape[1]]):
        at = lost == count
        X = Z[at, :, count:] / np.sqrt(norms[at, None, count:])
        energies[at, count:], V[at, :, count:] = _in_basis(H[at], X)
    return energies, V


def _in_basis(H: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energies, U = np.linalg.eigh(X.conj().transpose(0, 2, 1) @ H @ X)
    return energies, X @ U

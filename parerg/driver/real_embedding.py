"""Complex Hermitian problems for a PETSc that has real numbers only.

Each entry a + ib becomes the block [[a, -b], [b, a]], so row i becomes rows 2i and 2i + 1. The
map keeps sums, products and adjoints, and thus every function of a matrix. Each level appears
twice, and so gets half the weight.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from parerg.linalg.patterns import times
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Eigenpairs, Level, Monitor, Problem, State
from parerg.parallel.comm import summed


def embed(problem: Problem) -> Problem:
    """The real problem of twice the size."""
    channels = tuple(
        Channel(_real(c.H), c.S and _real(c.S), _real(c.pattern), c.weight / 2)
        for c in problem.channels
    )
    return replace(problem, channels=channels, states=2 * problem.states)


class EmbeddedMonitor(Monitor):
    """Shows `outer` the complex problem's dimensions, and the method its own."""

    def __init__(self, outer: Monitor) -> None:
        self._outer = outer
        self.saved = [(replace(level, dim=s.meta["embedded_dim"]), s) for level, s in outer.saved]
        self.partial = outer.partial

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        self._outer.tick(task, fraction, state)

    def level(self, level: Level, state: Callable[[], State]) -> None:
        def marked() -> State:
            inner = state()
            return State({**inner.meta, "embedded_dim": level.dim}, inner.arrays)

        self._outer.level(halved(level), marked)

    def restart(self, reason: str) -> None:
        self._outer.restart(reason)
        self.saved, self.partial = (), None


def halved(level: Level) -> Level:
    """The level with the dimension that it has in the complex problem."""
    return replace(level, dim=(level.dim + 1) // 2)


def _corners(A: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Where the upper and the lower left corner of each entry's block are stored."""
    indptr = A.local.indptr.astype(np.int64)
    counts = np.diff(indptr)
    upper = 2 * (np.repeat(indptr[:-1], counts) + np.arange(A.local.nnz))
    return upper, upper + 2 * np.repeat(counts, counts)


def _real(A: Rows) -> Rows:
    local, (upper, lower) = A.local, _corners(A)
    values = np.zeros(4 * local.nnz, local.data.real.dtype)
    values[upper] = values[lower + 1] = local.data.real
    if np.iscomplexobj(local.data):
        values[lower], values[upper + 1] = local.data.imag, -local.data.imag
    columns: np.ndarray = np.empty(4 * local.nnz, np.int32 if A.n < 2**30 else np.int64)
    columns[upper] = columns[lower] = 2 * local.indices.astype(columns.dtype)
    columns[1::2] = columns[::2] + 1
    indptr = np.concatenate([[0], np.cumsum(np.repeat(2 * np.diff(local.indptr), 2))])
    shape = (2 * local.shape[0], 2 * A.n)
    return Rows(sparse.csr_matrix((values, columns, indptr), shape=shape), 2 * A.cuts, A.comm)


def complex_matrix(A: Rows, pattern: Rows) -> Rows:
    """The nearest matrix of the embedded form, as a complex one."""
    values, (upper, lower) = A.local.data, _corners(pattern)
    real, imaginary = values[upper] + values[lower + 1], values[lower] - values[upper + 1]
    return pattern.with_values((real + 1j * imaginary) / 2)


def complex_pairs(found: Eigenpairs, channel: Channel, mu: float, count: int) -> Eigenpairs:
    """The Ritz pairs nearest mu in the complex span of the real vectors.

    The Gram matrix is 1 + iA with A real and antisymmetric, so its eigenvalues are 1 +- s. Those
    near 0 belong to v and iv, which are one vector.
    """
    Z, comm = found.vectors[0::2] + 1j * found.vectors[1::2], channel.H.comm
    if not Z.shape[1]:
        return Eigenpairs(found.energies, Z)

    def projected(A: Rows | None) -> tuple[np.ndarray, np.ndarray]:
        small = summed(comm, Z.conj().T @ (times(A, Z) if A else Z))
        return comm.bcast(np.linalg.eigh(small))

    norms, basis = projected(channel.S)
    Z = Z @ (basis[:, norms > 0.5] / np.sqrt(norms[norms > 0.5]))
    energies, basis = projected(channel.H)
    nearest = np.sort(np.argsort(abs(energies - mu), kind="stable")[:count])
    return Eigenpairs(energies[nearest], Z @ basis[:, nearest])

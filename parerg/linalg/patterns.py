"""Entrywise work on sparse matrices that are divided among the ranks alike."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from parerg.linalg.kernels import call
from parerg.linalg.rows import Rows
from parerg.parallel.comm import Lookup
from parerg.parallel.runtime import MPI


def identity(like: Rows) -> Rows:
    """The unit matrix."""
    m = like.local.shape[0]
    parts = (np.ones(m), np.arange(like.start, like.start + m), np.arange(m + 1))
    return replace(like, local=sparse.csr_matrix(parts, shape=like.local.shape))


def diagonal(A: Rows) -> np.ndarray:
    """The real part of this rank's piece of the diagonal."""
    if A.local.nnz == A.local.shape[0] * A.local.shape[1]:  # SciPy would read every entry.
        return A.local.data[A.start :: A.local.shape[1] + 1][: A.local.shape[0]].real.copy()
    return A.local.diagonal(A.start).real if A.local.shape[0] else np.zeros(0)


def on_diagonal(A: Rows) -> np.ndarray:
    """For each entry in storage order, whether it lies on the diagonal."""
    row, column, _ = A.entries()
    return row == column


def union(matrices: Sequence[Rows]) -> Rows:
    """True wherever one of the matrices stores an entry, even a zero."""
    first, *others = (A.with_values(np.ones(A.local.nnz, bool)) for A in matrices)
    total = first.local
    for other in others:
        if not _alike(total, other.local):
            total = total + other.local
    if total.nnz == first.local.nnz:
        return first
    return replace(first, local=total.copy())  # The sum has room for both terms.


def _alike(A: sparse.csr_matrix, B: sparse.csr_matrix) -> bool:
    """Return whether two matrices store the same entries."""
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


def values_at(A: Rows, pattern: Rows) -> np.ndarray:
    """A's values at the entries of `pattern`, all of which A must store."""
    if pattern.local.nnz == A.local.nnz:
        return A.local.data
    return A.local.data[np.searchsorted(_keys(A), _keys(pattern))]


def row_sums(A: Rows, values: np.ndarray) -> np.ndarray:
    """For each local row, the sum of real `values`, given in A's storage order."""
    sums = np.zeros(A.local.shape[0])
    filled = np.flatnonzero(np.diff(A.local.indptr))
    sums[filled] = np.add.reduceat(values, A.local.indptr[filled])
    return sums


def norm(A: Rows) -> float:
    """The largest absolute row sum, which bounds the spectrum. Collective."""
    return A.comm.allreduce(float(row_sums(A, abs(A.local.data)).max(initial=0)), op=MPI.MAX)


def trace_terms(rho: Rows, A: Rows) -> np.ndarray:
    """The terms of Tr(rho A) for Hermitian matrices, in A's storage order."""
    return (values_at(rho, A) * A.local.data.conj()).real


def times(A: Rows, block: np.ndarray) -> np.ndarray:
    """This rank's rows of A times a few vectors, of which it holds the rows `block`. Collective."""
    return product(A)(block)


def product(A: Rows, tuned: bool = False) -> Callable[[np.ndarray], np.ndarray]:
    """`times` for one matrix and many blocks. Collective, and so is the result.

    If `tuned`, it may use a kernel of ours.
    """
    local, (columns, extended) = A.local, halo(A)
    if A.comm.size == 1 and local.nnz == A.n**2 and local.shape == (A.n, A.n):
        return local.data.reshape(local.shape).__matmul__  # BLAS takes a full matrix faster.
    width = max(local.shape[0], int(columns.max(initial=-1)) + 1)
    compact = sparse.csr_matrix((local.data, columns, local.indptr), (local.shape[0], width))
    multiply = _tuned_product if tuned else operator.matmul
    return lambda block: multiply(compact, extended(block))


def _tuned_product(A: sparse.csr_matrix, X: np.ndarray) -> np.ndarray:
    """A X. For a real A and several vectors, our kernel takes a third of SciPy's time."""
    fits = A.dtype == float and A.indptr.dtype == np.int32 and X.dtype in (float, complex)
    if not fits or X.ndim == 1 or X.shape[1] < 2:
        return A @ X
    X, Y = np.ascontiguousarray(X), np.empty((A.shape[0], X.shape[1]), X.dtype)
    width, values = X.shape[1] * X.itemsize // 8, np.ascontiguousarray(A.data)
    call("rows_times", len(Y), A.indptr, A.indices, values, width, X, Y)
    return Y


def halo(A: Rows) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """A function that extends this rank's rows of some vectors by those that A's columns reach,
    and each entry's column among the extended rows. Collective, and so is the function."""
    if A.comm.size == 1:
        return A.local.indices, lambda block: block
    needed, columns = A.foreign_columns()
    fetch = Lookup(A.comm, A.cuts, needed)
    return columns, lambda block: np.concatenate([block, fetch(block)])


def _keys(A: Rows) -> np.ndarray:
    """A number for each entry that rises in storage order."""
    rows, width = A.local.shape
    keys = np.repeat(np.arange(rows, dtype=np.int64) * width, np.diff(A.local.indptr))
    keys += A.local.indices
    return keys


def stored_on(A: Rows, pattern: Rows) -> Rows:
    """A with a stored zero at each further entry of `pattern`, which must have all of A's."""
    if pattern.local.nnz == A.local.nnz:
        return A
    values = np.zeros(pattern.local.nnz, A.local.dtype)
    values[np.searchsorted(_keys(pattern), _keys(A))] = A.local.data
    return pattern.with_values(values)

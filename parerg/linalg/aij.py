"""Distributed matrices of any shape that multiply by PETSc's MatMatMult and drop small entries."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from parerg.linalg.comm import alltoall, even_cuts, offsets, owners, route
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI, PETSc

Block = sparse.csr_matrix | np.ndarray

# AIJ x AIJ runs some 50 times slower than dense x dense, and AIJ x dense 10 times.
DENSE_FILL = 0.1


@dataclass(frozen=True, eq=False)
class Matrix:
    """This rank's even share of the rows: CSR, or an array once the matrix has filled up.

    It is a value and owns no PETSc object: each product makes its Mats and destroys them.
    Operations are collective, and the matrix is dense on all ranks or on none.
    """

    local: Block
    shape: tuple[int, int]
    comm: MPI.Comm

    @classmethod
    def from_entries(
        cls,
        shape: tuple[int, int],
        row: np.ndarray,
        column: np.ndarray,
        value: np.ndarray,
        comm: MPI.Comm,
    ) -> Matrix:
        """Assemble entries that any rank may hold."""
        cuts = even_cuts(shape[0], comm.size)
        entries = row.astype(np.int64), column.astype(np.int64), value.astype(PETSc.ScalarType)
        row, column, value = route(comm, owners(cuts, row), *entries)
        start, stop = cuts[comm.rank : comm.rank + 2]
        local = sparse.csr_matrix((value, (row - start, column)), shape=(stop - start, shape[1]))
        return cls(local, shape, comm)

    @classmethod
    def from_rows(cls, rows: Rows) -> Matrix:
        """A copy of `rows`, however those are divided."""
        return cls.from_entries((rows.n, rows.n), *rows.entries(), rows.comm)

    @classmethod
    def identity(cls, n: int, comm: MPI.Comm) -> Matrix:
        """The unit matrix."""
        start, stop = even_cuts(n, comm.size)[comm.rank : comm.rank + 2]
        return cls(_selection(np.arange(start, stop), n), (n, n), comm)

    @classmethod
    def scatter(cls, whole: np.ndarray | None, comm: MPI.Comm) -> Matrix:
        """Divide an array that rank 0 holds."""
        shape = comm.bcast(None if whole is None else whole.shape)
        counts = np.diff(even_cuts(shape[0], comm.size)) * (comm.rank == 0)
        rows = np.empty((0, shape[1])) if whole is None else whole
        local = alltoall(comm, rows.astype(PETSc.ScalarType, copy=False), counts)
        return cls(np.asfortranarray(local), shape, comm)

    def gather(self) -> np.ndarray | None:
        """The whole matrix on rank 0, and None elsewhere."""
        counts = self.local.shape[0] * (np.arange(self.comm.size) == 0)
        whole = alltoall(self.comm, as_array(self.local), counts)
        return whole if self.comm.rank == 0 else None

    @property
    def start(self) -> int:
        """The global index of this rank's first row."""
        return int(even_cuts(self.shape[0], self.comm.size)[self.comm.rank])

    @property
    def dense(self) -> bool:
        """Whether zeros are stored."""
        return isinstance(self.local, np.ndarray)

    def to_rows(self) -> Rows:
        """A square matrix as sparse rows."""
        return Rows.from_local(sparse.csr_matrix(self.local), self.comm)

    def __add__(self, other: Matrix) -> Matrix:
        a, b = _alike(self, other)
        return replace(self, local=a + b)

    def __sub__(self, other: Matrix) -> Matrix:
        a, b = _alike(self, other)
        return replace(self, local=a - b)

    def __mul__(self, factor: float) -> Matrix:
        return replace(self, local=self.local * factor)

    def __matmul__(self, other: Matrix) -> Matrix:
        shape = self.shape[0], other.shape[1]
        return Matrix(_multiply(self.local, other), shape, self.comm)

    def shifted(self, shift: float) -> Matrix:
        """The matrix plus `shift` times the identity."""
        return self + Matrix.identity(self.shape[0], self.comm) * shift

    def transpose(self) -> Matrix:
        """The transpose, without conjugation."""
        shape, comm = (self.shape[1], self.shape[0]), self.comm
        if not self.dense:
            coo = sparse.coo_matrix(self.local)
            return Matrix.from_entries(shape, coo.col, coo.row + self.start, coo.data, comm)
        # In Fortran order the columns that each rank is to get lie together.
        widths = np.diff(even_cuts(shape[0], comm.size))
        received = alltoall(comm, self.local.ravel(order="F"), widths * self.local.shape[0])
        heights, mine = np.diff(even_cuts(shape[1], comm.size)), widths[comm.rank]
        pieces = np.split(received, offsets(heights * mine)[1:-1])
        blocks = [p.reshape(mine, height) for p, height in zip(pieces, heights, strict=True)]
        return Matrix(np.asfortranarray(np.hstack(blocks)), shape, comm)

    def adjoint(self) -> Matrix:
        """The conjugate transpose."""
        return replace(self, local=self.local.conj()).transpose()

    def hermitian(self) -> Matrix:
        """(A + A*) / 2."""
        return (self + self.adjoint()) * 0.5

    def pruned(self, drop: float) -> Matrix:
        """Without the entries below `drop` times the largest, and stored as its fill suggests."""
        size = abs(self.local if self.dense else self.local.data)
        largest = self.comm.allreduce(float(size.max(initial=0.0)), op=MPI.MAX)
        keep = ~((size < drop * largest) | (size == 0))  # NaN stays, to be found
        crowded = self.comm.allreduce(np.count_nonzero(keep)) > DENSE_FILL * np.prod(self.shape)
        if self.dense:
            local = self.local * keep
        else:
            indptr = offsets(keep)[self.local.indptr]
            parts = self.local.data[keep], self.local.indices[keep], indptr
            local = sparse.csr_matrix(parts, shape=self.local.shape)
        return replace(self, local=as_array(local) if crowded else sparse.csr_matrix(local))

    def masked(self, mask: Matrix) -> Matrix:
        """The entrywise product."""
        a, b = _alike(self, mask)
        return replace(self, local=a * b if isinstance(a, np.ndarray) else a.multiply(b))

    def columns(self, index: np.ndarray) -> Matrix:
        """The columns at `index`, which is the same on all ranks."""
        local = self.local[:, index]
        local = np.asfortranarray(local) if self.dense else local.sorted_indices()
        return Matrix(local, (self.shape[0], len(index)), self.comm)

    def fetch(self, index: np.ndarray) -> Block:
        """The rows at `index`, which each rank chooses for itself."""
        return _multiply(_selection(index, self.shape[0]), self)

    def diagonal(self) -> np.ndarray:
        """The real part of this rank's share of the diagonal."""
        return np.array(self.local.diagonal(self.start).real)

    def trace(self) -> float:
        """Re Tr A."""
        return self.comm.allreduce(float(self.diagonal().sum()))

    def dot(self, other: Matrix) -> float:
        """Re Tr(A* B)."""
        a, b = (other, self) if self.dense else (self, other)
        if a.dense:
            total = np.vdot(a.local.T, b.local.T)
        elif b.dense:
            coo = sparse.coo_matrix(a.local)
            total = np.vdot(coo.data, b.local[coo.row, coo.col])
        else:
            total = sparse.csr_matrix(a.local).conj().multiply(b.local).data.sum()
        return self.comm.allreduce(float(total.real))

    def norm(self) -> float:
        """The Frobenius norm."""
        values = self.local.ravel(order="K") if self.dense else self.local.data
        return self.comm.allreduce(float(np.vdot(values, values).real)) ** 0.5

    def fill(self) -> float:
        """The fraction of entries that is stored."""
        return self.comm.allreduce(self.local.size) / max(self.shape[0] * self.shape[1], 1)


@dataclass(frozen=True)
class Dropping:
    """The `Algebra` of `Matrix` in which products lose entries below `drop` times their largest."""

    drop: float

    def product(self, a: Matrix, b: Matrix) -> Matrix:
        """a b, without negligible entries."""
        return (a @ b).pruned(self.drop)

    def combine(self, terms: Sequence[tuple[float, Matrix]], shift: float = 0.0) -> Matrix:
        """The weighted sum of matrices, plus `shift` times the identity."""
        first, *rest = (matrix * weight for weight, matrix in terms)
        return sum(rest, first).shifted(shift).pruned(0.0)

    def norm(self, a: Matrix) -> float:
        """The Frobenius norm."""
        return a.norm()

    def free(self, *matrices: Matrix) -> None:
        """There is nothing to release."""


def as_array(block: Block) -> np.ndarray:
    """Local rows with their zeros, in the Fortran order of PETSc's dense matrices."""
    return np.asfortranarray(block if isinstance(block, np.ndarray) else block.toarray())


def _alike(a: Matrix, b: Matrix) -> tuple[Block, Block]:
    """The local rows of both, dense if either is."""
    return (as_array(a.local), as_array(b.local)) if a.dense or b.dense else (a.local, b.local)


def _selection(index: np.ndarray, n: int) -> sparse.csr_matrix:
    """The rows at `index` of the unit matrix of order n."""
    parts = np.ones(len(index), PETSc.ScalarType), index, np.arange(len(index) + 1)
    return sparse.csr_matrix(parts, shape=(len(index), n))


def _mat(block: Block, comm: MPI.Comm, stack: ExitStack) -> PETSc.Mat:
    """Each rank's rows as one Mat, which lasts as long as `stack`."""
    size = (block.shape[0], PETSc.DETERMINE), (PETSc.DECIDE, block.shape[1])
    if isinstance(block, np.ndarray):
        array = np.asfortranarray(block, dtype=PETSc.ScalarType)
        mat = PETSc.Mat().createDense(size, array=array, comm=comm)
    else:
        block.sort_indices()
        indptr, indices = (np.asarray(i, PETSc.IntType) for i in (block.indptr, block.indices))
        values = np.asarray(block.data, PETSc.ScalarType)
        mat = PETSc.Mat().createAIJ(size, csr=(indptr, indices, values), comm=comm)
    stack.callback(mat.destroy)
    mat.assemble()
    return mat


def _multiply(left: Block, right: Matrix) -> Block:
    """This rank's rows of a product.

    PETSc may copy all of a dense right factor to each rank, so that factor goes in as many
    panels of columns as there are ranks. Dense x dense is parallel BLAS-3 only as A B^T.
    """
    comm, shape = right.comm, (left.shape[0], right.shape[1])
    if 0 in right.shape:
        return sparse.csr_matrix(shape, dtype=PETSc.ScalarType)
    left_dense = isinstance(left, np.ndarray)
    with ExitStack() as stack:
        A = _mat(left, comm, stack)
        if not (left_dense or right.dense):
            C = A.matMult(_mat(right.local, comm, stack))
            stack.callback(C.destroy)
            indptr, indices, values = C.getValuesCSR()
            return sparse.csr_matrix((values, indices, indptr), shape=shape)
        flip = left_dense and comm.size > 1
        B = as_array((right.transpose() if flip else right).local)
        result = np.empty(shape, PETSc.ScalarType, order="F")
        cuts = even_cuts(shape[1], comm.size)
        for rank in range(min(comm.size, shape[1])):
            span = slice(cuts[rank], cuts[rank + 1])
            with ExitStack() as inner:
                if flip:
                    C = A.matTransposeMult(_mat(B if rank == comm.rank else B[:0], comm, inner))
                else:
                    C = A.matMult(_mat(B[:, span], comm, inner))
                inner.callback(C.destroy)
                result[:, span] = C.getDenseArray()
        return result

"""Distributed matrices of any shape, with the arithmetic of NumPy, that drop small entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from parerg.errors import ParergError
from parerg.linalg.matmult import Block, as_array, multiply, selection, transpose
from parerg.linalg.rows import Rows
from parerg.parallel.comm import alltoall, even_cuts, offsets, own_range, owners, route
from parerg.parallel.memory import available
from parerg.parallel.runtime import MPI, PETSc

DENSE_FILL = 0.2  # above it, indices cost more time than zeros do
COPIES = 4  # the temporaries of a step
UNCHECKED_BYTES = 3e7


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
        start, stop = own_range(n, comm)
        return cls(selection(np.arange(start, stop), n), (n, n), comm)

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
        return own_range(self.shape[0], self.comm)[0]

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
        return Matrix(multiply(self.local, other.local, self.comm), shape, self.comm)

    def shifted(self, shift: float) -> Matrix:
        """The matrix plus `shift` times the identity."""
        return self + Matrix.identity(self.shape[0], self.comm) * shift

    def transpose(self) -> Matrix:
        """The transpose, without conjugation."""
        shape, comm = (self.shape[1], self.shape[0]), self.comm
        if not self.dense:
            coo = sparse.coo_matrix(self.local)
            return Matrix.from_entries(shape, coo.col, coo.row + self.start, coo.data, comm)
        return Matrix(transpose(self.local, self.shape[0], comm), shape, comm)

    def adjoint(self) -> Matrix:
        """The conjugate transpose."""
        return replace(self, local=self.local.conj()).transpose()

    def hermitian(self) -> Matrix:
        """(A + A*) / 2."""
        return (self + self.adjoint()) * 0.5

    def pruned(self, drop: float) -> Matrix:
        """Without the entries below `drop` times the largest, and stored as its fill suggests."""
        size = abs(self.local if isinstance(self.local, np.ndarray) else self.local.data)
        largest = self.comm.allreduce(float(size.max(initial=0.0)), op=MPI.MAX)
        keep = ~((size < drop * largest) | (size == 0))  # NaN stays, to be found
        kept, area = self.comm.allreduce(np.count_nonzero(keep)), self.shape[0] * self.shape[1]
        crowded = kept > DENSE_FILL * area
        self._check_room(self.local.dtype.itemsize * (area if crowded else 1.5 * kept))
        if isinstance(self.local, np.ndarray):
            local = self.local * keep
        else:
            indptr = offsets(keep)[self.local.indptr]
            parts = self.local.data[keep], self.local.indices[keep], indptr
            local = sparse.csr_matrix(parts, shape=self.local.shape)
        return replace(self, local=as_array(local) if crowded else sparse.csr_matrix(local))

    def _check_room(self, size: float) -> None:
        """End the run with a message, before the fill of its matrices has it killed."""
        if size > UNCHECKED_BYTES and COPIES * size > (room := available(self.comm).total):
            raise ParergError(
                f"a {self.shape[0]} x {self.shape[1]} matrix has filled to {size / 1e9:.2g} GB, "
                f"and only {room / 1e9:.2g} GB are left to work on it; "
                "use more nodes, a larger cut, or method folded"
            )

    def masked(self, mask: Matrix) -> Matrix:
        """The entrywise product."""
        a, b = _alike(self, mask)
        return replace(self, local=a * b if isinstance(a, np.ndarray) else a.multiply(b))

    def columns(self, index: np.ndarray) -> Matrix:
        """The columns at `index`, which is the same on all ranks."""
        local = self.local[:, index]
        local = as_array(local) if isinstance(local, np.ndarray) else local.sorted_indices()
        return Matrix(local, (self.shape[0], len(index)), self.comm)

    def fetch(self, index: np.ndarray) -> Block:
        """The rows at `index`, which each rank chooses for itself."""
        return multiply(selection(index, self.shape[0]), self.local, self.comm)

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
        local = self.local
        values = local.ravel(order="K") if isinstance(local, np.ndarray) else local.data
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


def _alike(a: Matrix, b: Matrix) -> tuple[Block, Block]:
    """The local rows of both, dense if either is."""
    return (as_array(a.local), as_array(b.local)) if a.dense or b.dense else (a.local, b.local)

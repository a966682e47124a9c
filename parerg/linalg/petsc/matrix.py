"""A distributed matrix of any shape that owns one PETSc Mat, so that algorithms read as algebra."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.errors import ParergError
from parerg.linalg.petsc import products
from parerg.linalg.petsc.local import (
    LocalRows,
    as_array,
    chosen_entries,
    destroy_unused,
    is_dense,
    local_rows,
    new_mat,
    unit_rows,
)
from parerg.linalg.rows import Rows
from parerg.parallel.comm import alltoall, even_cuts, own_range, owners, route
from parerg.parallel.memory import available
from parerg.parallel.runtime import MPI, PETSc

DENSE_FILL = 0.2  # above it, indices cost more time than zeros do
COPIES = 4  # the temporaries of a step
UNCHECKED_BYTES = 3e7  # a smaller matrix is not worth asking the system for its free memory


class Matrix:
    """An AIJ or a dense Mat. All operations but `local` and `diagonal` are collective.

    Products, sums, adjoints and norms are PETSc's. It has no entrywise product and cannot remove
    entries from a pattern, so `masked`, `dot` and `pruned` read each rank's rows.

    Before each product, the ranks destroy the Mats of the matrices that they have let go.
    """

    def __init__(self, mat: PETSc.Mat, comm: MPI.Comm) -> None:
        self.mat, self.comm = mat, comm
        self.shape: tuple[int, int] = mat.getSize()
        self.dense = is_dense(mat)

    @classmethod
    def from_local(cls, rows: LocalRows, comm: MPI.Comm, own_columns: int | None = None) -> Matrix:
        """Stack each rank's rows, which then belong to the matrix. See `new_mat`."""
        return cls(new_mat(rows, comm, own_columns), comm)

    @classmethod
    def from_rows(cls, rows: Rows) -> Matrix:
        """A copy of `rows`, divided evenly however those are."""
        comm, cuts = rows.comm, even_cuts(rows.n, rows.comm.size)
        row, column, value = rows.entries()
        entries = row, column.astype(np.int64), value.astype(PETSc.ScalarType)
        row, column, value = route(comm, owners(cuts, row), *entries)
        start, stop = cuts[comm.rank : comm.rank + 2]
        local = sparse.csr_matrix((value, (row - start, column)), shape=(stop - start, rows.n))
        return cls.from_local(local, comm)

    @classmethod
    def identity(cls, n: int, comm: MPI.Comm) -> Matrix:
        """The unit matrix."""
        return cls.from_local(unit_rows(np.arange(*own_range(n, comm)), n), comm)

    @classmethod
    def scatter(cls, whole: np.ndarray | None, comm: MPI.Comm) -> Matrix:
        """Divide an array that rank 0 holds."""
        shape = comm.bcast(None if whole is None else whole.shape)
        counts = np.diff(even_cuts(shape[0], comm.size)) * (comm.rank == 0)
        rows = np.empty((0, shape[1])) if whole is None else whole
        local = alltoall(comm, rows.astype(PETSc.ScalarType, copy=False), counts)
        return cls.from_local(local, comm)

    def gather(self) -> np.ndarray | None:
        """The whole matrix on rank 0, and None elsewhere."""
        rows = as_array(self.local)
        whole = alltoall(self.comm, rows, len(rows) * (np.arange(self.comm.size) == 0))
        return whole if self.comm.rank == 0 else None

    @property
    def local(self) -> LocalRows:
        """This rank's rows: a copy if they are sparse, and else a view."""
        return local_rows(self.mat)

    @property
    def start(self) -> int:
        """The global index of this rank's first row."""
        return self.mat.getOwnershipRange()[0]

    def with_local(self, rows: LocalRows) -> Matrix:
        """A matrix of other rows, with the same columns."""
        return Matrix.from_local(rows, self.comm, self.mat.getLocalSize()[1])

    def to_rows(self) -> Rows:
        """A square matrix as sparse rows."""
        return Rows.from_local(sparse.csr_matrix(self.local), self.comm)

    def add(self, factor: float, other: Matrix) -> Matrix:
        """Add a multiple of `other` in place, by MatAXPY. The sum is dense if either term is."""
        if other.dense and not self.dense:
            self.mat, self.dense = self.with_local(as_array(self.local)).mat, True
        if 0 not in self.shape:
            self.mat.axpy(factor, other.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return self

    def copy(self) -> Matrix:
        """The same entries in a Mat of their own."""
        return Matrix(self.mat.duplicate(copy=True), self.comm)

    def __add__(self, other: Matrix) -> Matrix:
        return self.copy().add(1.0, other)

    def __sub__(self, other: Matrix) -> Matrix:
        return self.copy().add(-1.0, other)

    def __mul__(self, factor: float) -> Matrix:
        result = self.copy()
        result.mat.scale(factor)
        return result

    def __matmul__(self, other: Matrix) -> Matrix:
        return self.times(other, 0.0)

    def times(self, other: Matrix, negligible: float) -> Matrix:
        """The product, which may lack entries up to `negligible`: see `products.product`."""
        return Matrix(products.product(self.mat, other.mat, self.comm, negligible), self.comm)

    def times_minus(self, other: Matrix, term: Matrix) -> Matrix:
        """The product with `other`, less `term`: a step of a three-term recurrence."""
        return Matrix(products.product_minus(self.mat, other.mat, term.mat, self.comm), self.comm)

    def shifted(self, shift: float) -> Matrix:
        """The matrix plus `shift` times the identity."""
        return self.copy().add(shift, Matrix.identity(self.shape[0], self.comm))

    def adjoint(self) -> Matrix:
        """The conjugate transpose."""
        if 0 in self.shape:
            height, width = self.mat.getLocalSize()
            return Matrix.from_local(sparse.csr_matrix((width, self.shape[0])), self.comm, height)
        mat = products.transposed(self.mat, self.comm)
        mat.conjugate()
        return Matrix(mat, self.comm)

    def hermitian(self) -> Matrix:
        """(A + A*) / 2."""
        result = self.adjoint().add(1.0, self)
        result.mat.scale(0.5)
        return result

    def pruned(self, drop: float) -> Matrix:
        """Without the entries below `drop` times the largest, and stored as its fill suggests."""
        local = self.local
        size = abs(local if isinstance(local, np.ndarray) else local.data)
        largest = self.comm.allreduce(float(size.max(initial=0.0)), op=MPI.MAX)
        keep = ~(size < max(drop * largest, np.finfo(float).tiny))  # NaN stays, to be found
        kept, area = self.comm.allreduce(np.count_nonzero(keep)), self.shape[0] * self.shape[1]
        crowded = kept > DENSE_FILL * area
        self._check_room(local.dtype.itemsize * (area if crowded else 1.5 * kept))
        local = local * keep if self.dense else chosen_entries(local, keep)
        if crowded != self.dense:
            local = as_array(local) if crowded else sparse.csr_matrix(local)
        return self.with_local(local)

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
        if self.dense or mask.dense:
            return self.with_local(as_array(self.local) * as_array(mask.local))
        return self.with_local(sparse.csr_matrix(self.local).multiply(mask.local))

    def columns(self, index: np.ndarray) -> Matrix:
        """The columns at `index`, which is the same on all ranks."""
        return Matrix.from_local(self.local[:, index], self.comm)

    def fetch(self, index: np.ndarray) -> LocalRows:
        """The ascending rows `index`, which each rank chooses for itself."""
        if self.dense or 0 in self.shape:
            own = self.mat.getLocalSize()[0]
            return (Matrix.from_local(unit_rows(index, self.shape[0]), self.comm, own) @ self).local
        return products.fetch_rows(self.mat, index)

    def diagonal(self) -> np.ndarray:
        """The real part of this rank's share of a square matrix's diagonal."""
        diagonal = self.mat.getDiagonal()
        values = np.array(diagonal.array_r.real)
        diagonal.destroy()
        return values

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
            total = sparse.csr_matrix(a.local).conj(copy=False).multiply(b.local).data.sum()
        return self.comm.allreduce(float(total.real))

    def norm(self) -> float:
        """The Frobenius norm."""
        return 0.0 if 0 in self.shape else self.mat.norm(PETSc.NormType.FROBENIUS)

    def entries_stored(self) -> int:
        """The number of entries that all ranks store."""
        return self.comm.allreduce(products.stored_entries(self.mat))

    def fill(self) -> float:
        """The fraction of entries that is stored."""
        return self.entries_stored() / max(self.shape[0] * self.shape[1], 1)


def weighted_sum(terms: Sequence[tuple[float, Matrix]]) -> Matrix:
    """c_1 A_1 + c_2 A_2 + ..., dense if any term is."""
    factors, matrices = zip(*terms, strict=True)
    if len(terms) > 1 and not any(A.dense for A in matrices):
        return matrices[0].with_local(products.weighted_sum(factors, [A.mat for A in matrices]))
    total = matrices[0] * factors[0]
    for factor, A in terms[1:]:
        total.add(factor, A)
    return total


@contextmanager
def matrices_freed(comm: MPI.Comm) -> Iterator[None]:
    """Destroy, at a normal end, the Mats that no later product would."""
    yield
    destroy_unused(comm)


@dataclass(frozen=True)
class Dropping:
    """The `Algebra` of `Matrix` in which products lose entries below `drop` times their largest."""

    drop: float

    def product(self, a: Matrix, b: Matrix) -> Matrix:
        """a b, without negligible entries."""
        return (a @ b).pruned(self.drop)

    def combine(self, terms: Sequence[tuple[float, Matrix]], shift: float = 0.0) -> Matrix:
        """The weighted sum of matrices, plus `shift` times the identity."""
        first = terms[0][1]
        identity = Matrix.identity(first.shape[0], first.comm)
        return weighted_sum([*terms, (shift, identity)]).pruned(0.0)

    def norm(self, a: Matrix) -> float:
        """The Frobenius norm."""
        return a.norm()

"""A sparse matrix on its way into or out of PETSc."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.parallel.comm import Request, even_cuts, offsets, owners, ranges, route
from parerg.parallel.runtime import MPI, PETSc


@dataclass(frozen=True)
class Rows:
    """This rank's consecutive rows of a square sparse matrix.

    `local` has sorted global column indices and keeps stored zeros. It may be complex where
    PETSc is real. Rank r holds rows `cuts[r]` up to `cuts[r + 1]`.
    """

    local: sparse.csr_matrix
    cuts: np.ndarray
    comm: MPI.Comm

    @property
    def n(self) -> int:
        """The dimension of the whole matrix."""
        return int(self.cuts[-1])

    @property
    def start(self) -> int:
        """The global index of this rank's first row."""
        return int(self.cuts[self.comm.rank])

    @classmethod
    def from_local(cls, local: sparse.spmatrix, comm: MPI.Comm) -> Rows:
        """Stack each rank's rows in rank order."""
        local = sparse.csr_matrix(local)
        local.sum_duplicates()
        return cls(local, offsets(comm.allgather(local.shape[0])), comm)

    @classmethod
    def from_entries(
        cls,
        n: int,
        row: np.ndarray,
        column: np.ndarray,
        value: np.ndarray,
        comm: MPI.Comm,
        cuts: np.ndarray | None = None,
    ) -> Rows:
        """Assemble entries that any rank may hold. Repeated entries add.

        `value` must have the same type on all ranks. Rows are divided evenly by default.
        """
        cuts = even_cuts(n, comm.size) if cuts is None else cuts
        row, column = (np.asarray(index, dtype=np.int64) for index in (row, column))
        row, column, value = route(comm, owners(cuts, row), row, column, value)
        start, stop = cuts[comm.rank : comm.rank + 2]
        local = sparse.csr_matrix((value, (row - start, column)), shape=(stop - start, n))
        return cls(local, cuts, comm)

    @classmethod
    def from_mat(cls, mat: PETSc.Mat) -> Rows:
        """Copy the local rows of an assembled AIJ matrix."""
        indptr, indices, data = mat.getValuesCSR()
        shape = (len(indptr) - 1, mat.getSize()[1])
        local = sparse.csr_matrix((data, indices, indptr), shape=shape)
        return cls.from_local(local, mat.getComm().tompi4py())

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Global row, global column and value of each local entry, in storage order."""
        rows = np.arange(self.start, self.start + self.local.shape[0])
        return np.repeat(rows, np.diff(self.local.indptr)), self.local.indices, self.local.data

    def with_values(self, values: np.ndarray) -> Rows:
        """The same pattern with other values, given in storage order."""
        return Rows(csr_with_values(self.local, values), self.cuts, self.comm)

    def foreign_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The other ranks' rows that the columns refer to, and each entry's column in a numbering
        that lists those after this rank's own."""
        columns, owned = self.local.indices - self.start, self.local.shape[0]
        foreign = (columns < 0) | (columns >= owned)
        ids, slot = np.unique(self.local.indices[foreign], return_inverse=True)
        columns[foreign] = owned + slot
        return ids, columns

    def fetch(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lengths, columns and values of the ascending rows `wanted`, from any ranks."""
        request = Request(self.comm, self.cuts, wanted)
        first, last = self.local.indptr[request.served], self.local.indptr[request.served + 1]
        index = ranges(first, last)
        columns, values = self.local.indices[index].astype(np.int64), self.local.data[index]
        lengths, columns, values = request.ragged((last - first).astype(np.int64), columns, values)
        return lengths, columns, values

    def adjoint(self) -> Rows:
        """The conjugate transpose, divided among the ranks in the same way."""
        row, column, value = self.entries()
        return Rows.from_entries(self.n, column, row, value.conj(), self.comm, self.cuts)

    def to_mat(self) -> PETSc.Mat:
        """A new PETSc AIJ matrix, which the caller destroys."""
        size = (self.local.shape[0], self.n)
        csr = (
            self.local.indptr.astype(PETSc.IntType, copy=False),
            self.local.indices.astype(PETSc.IntType, copy=False),
            self.local.data.astype(PETSc.ScalarType, casting="same_kind", copy=False),
        )
        mat = PETSc.Mat().createAIJ((size, size), csr=csr, comm=self.comm)
        mat.assemble()
        return mat


def csr_with_values(A: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    """Return a matrix that shares A's pattern and has these `values`, in storage order.

    SciPy's constructor would check the pattern again, which for a small one takes most of the time.
    """
    if values.shape != A.indices.shape:
        raise ValueError(f"{len(values)} values are given for {len(A.indices)} entries")
    other = object.__new__(type(A))
    other.__dict__.update(A.__dict__, data=values)
    return other

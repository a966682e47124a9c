"""A rank's rows of a PETSc Mat, on their way in and out as SciPy's CSR or as an array."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from parerg.parallel.runtime import MPI, PETSc

LocalRows: TypeAlias = sparse.csr_matrix | np.ndarray


def new_mat(rows: LocalRows, comm: MPI.Comm, own_columns: int | None = None) -> PETSc.Mat:
    """An AIJ or a dense Mat of each rank's `rows`, whose memory it may go on using.

    `own_columns` is this rank's share of the vectors that the Mat multiplies, by default even.
    """
    size = (rows.shape[0], PETSc.DETERMINE), (own_columns, rows.shape[1])
    if isinstance(rows, np.ndarray):
        array = np.asfortranarray(rows, dtype=PETSc.ScalarType)
        if _View.is_behind(array):
            array = array.copy("F")
        mat = PETSc.Mat().createDense(size, array=array, comm=comm)
    else:
        rows.sort_indices()
        indptr, indices = (np.asarray(i, PETSc.IntType) for i in (rows.indptr, rows.indices))
        csr = indptr, indices, np.ascontiguousarray(rows.data, PETSc.ScalarType)
        if comm.size == 1:
            mat = PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=comm)
        else:
            mat = PETSc.Mat().createAIJ(size, csr=csr, comm=comm)
    mat.assemble()
    return mat


def destroy_unused(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects of `comm`, and of this rank alone, that nothing refers to.

    Destruction is collective. So when a rank lets go of an object, petsc4py only sets it aside,
    and here the ranks agree on those that all of them have set aside.
    """
    PETSc.garbage_cleanup(comm)
    PETSc.garbage_cleanup(MPI.COMM_SELF)


def is_dense(mat: PETSc.Mat) -> bool:
    """Whether the Mat stores all its entries."""
    return mat.getType().endswith("dense")


def local_rows(mat: PETSc.Mat) -> LocalRows:
    """A copy of an AIJ Mat's rows with their stored zeros, or a view of a dense Mat's."""
    shape = mat.getLocalSize()[0], mat.getSize()[1]
    if is_dense(mat):
        return np.empty(shape, PETSc.ScalarType, "F") if 0 in shape else np.asarray(_View(mat))
    return sparse_rows(mat)


def sparse_rows(mat: PETSc.Mat) -> sparse.csr_matrix:
    """`local_rows` of a Mat that is known to be AIJ."""
    indptr, indices, values = mat.getValuesCSR()
    return sorted_csr(values, indices, indptr, (len(indptr) - 1, mat.getSize()[1]))


class _View:
    """A dense Mat's entries for NumPy. Unlike petsc4py's own view, it keeps the Mat alive."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat, self.__array_interface__ = mat, mat.getDenseArray().__array_interface__

    @classmethod
    def is_behind(cls, array: np.ndarray) -> bool:
        """Whether `array` shows a Mat's entries. No other Mat may then keep it.

        PETSc 3.18 loses track of an object that is let go while it destroys others.
        """
        base: object = array
        while isinstance(base, np.ndarray):
            base = base.base
        return isinstance(base, cls)


def sorted_csr(
    values: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """CSR rows whose columns are known to ascend, which SciPy then need not check."""
    rows = sparse.csr_matrix((values, indices, indptr), shape=shape)
    rows.has_canonical_format = True
    return rows


def chosen_entries(rows: sparse.csr_matrix, keep: np.ndarray) -> sparse.csr_matrix:
    """The stored entries that `keep` marks, in storage order."""
    at = np.flatnonzero(keep)
    indptr = np.searchsorted(at, rows.indptr).astype(rows.indices.dtype)
    return sorted_csr(rows.data.take(at), rows.indices.take(at), indptr, rows.shape)


def as_array(rows: LocalRows) -> np.ndarray:
    """The rows with their zeros, in the Fortran order of PETSc's dense matrices."""
    return np.asfortranarray(rows if isinstance(rows, np.ndarray) else rows.toarray())


def unit_rows(index: np.ndarray, n: int) -> sparse.csr_matrix:
    """The rows at `index` of the unit matrix of order n."""
    values = np.ones(len(index), PETSc.ScalarType)
    return sorted_csr(values, index, np.arange(len(index) + 1), (len(index), n))


def compact(rows: sparse.csr_matrix) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The columns that hold entries, and `rows` without the others."""
    first = rows.indices.min(initial=rows.shape[1])
    relative = rows.indices - first
    used = np.zeros(relative.max(initial=-1) + 1, bool)
    used[relative] = True
    support, shape = first + np.flatnonzero(used), (rows.shape[0], int(used.sum()))
    if not used.all():
        relative = (np.cumsum(used, dtype=rows.indices.dtype) - 1).take(relative)
    return support, sorted_csr(rows.data, relative, rows.indptr, shape)

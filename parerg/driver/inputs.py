"""Takes the caller's matrices, in any accepted form, to checked and distributed `Rows`."""

from __future__ import annotations

import os
import zlib
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from parerg.driver.system import System
from parerg.errors import InputError
from parerg.linalg.patterns import diagonal, on_diagonal, stored_on, union
from parerg.linalg.rows import Rows
from parerg.models.cell import Cell
from parerg.models.limits import allowed_asymmetry
from parerg.parallel.comm import collective_errors, even_cuts, offsets
from parerg.parallel.runtime import MPI, PETSc

MatrixLike: TypeAlias = "Rows | PETSc.Mat | sparse.spmatrix | np.ndarray | Cell | System | None"

# Asymmetry, relative to the largest entry off the diagonal, from which the result warns of it.
# The files of SIESTA, OpenMX and ABACUS have up to 1e-8 as they come.
REPORTED = 1e-7
# The squares of entries must neither overflow nor vanish.
LARGEST, SMALLEST = 1e100, 1e-100

_communicators: dict[tuple[int, ...], MPI.Comm] = {}


def communicator(matrix: Any, comm: MPI.Comm | PETSc.Comm | None) -> MPI.Comm:
    """Return `comm`, or else the ranks that hold `matrix` or the first of a list, or else all."""
    if isinstance(matrix, list | tuple):
        matrix = next(iter(matrix), None)
    if comm is None and isinstance(matrix, Rows | System):
        return matrix.comm
    if comm is None and isinstance(matrix, PETSc.Mat) and matrix:
        comm = matrix.getComm()
    if isinstance(comm, PETSc.Comm):
        return _lasting(comm.tompi4py())
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm != MPI.COMM_NULL):
        raise InputError("comm must be an MPI communicator that holds this rank")
    return MPI.COMM_WORLD if comm is None else comm


def _lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that stays valid.

    PETSc frees its own communicator with its last object, but a result still needs one.
    """
    for known in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if _same_ranks(comm, known):
            return known
    members = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if members not in _communicators:
        _communicators[members] = comm.Create(group := comm.Get_group())
        group.Free()
    return _communicators[members]


def _same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def distributed(matrix: MatrixLike, name: str, comm: MPI.Comm, like: Rows | None = None) -> Rows:
    """Return `matrix` as `Rows` in double precision, which are real if all its values are.

    The ranks may each pass the whole matrix, or each its own rows, or one all and the rest None.
    The result is divided among them as `like` is, if that is given. Collective.
    """
    with collective_errors(comm):
        local = _local(matrix, name, comm)
    forms = comm.allgather(local if local is None else (*local.shape, local.dtype.kind == "c"))
    heights, widths, kinds = zip(*(form or (0, None, False) for form in forms), strict=True)
    n = next((width for width in widths if width is not None), None)
    if n is None:
        raise InputError(f"{name} is missing")
    if set(widths) - {n, None}:
        raise InputError(f"{name} has a different number of columns on different ranks")
    copies = comm.size > 1 and set(heights) == {n}
    if not copies and sum(heights) != n:
        height = heights[0] if len(set(heights)) == 1 and heights[0] > n else sum(heights)
        raise InputError(f"{name} is not square: it has {height} rows and {n} columns")
    if n == 0:
        raise InputError(f"{name} has no rows")
    if like is not None and n != like.n:
        raise InputError(f"{name} has {n} rows, but H has {like.n}")
    local = sparse.csr_matrix((0, n)) if local is None else local
    cuts = even_cuts(n, comm.size) if like is None else like.cuts
    if copies:
        _check_copies(local, name, comm)
        local = local[cuts[comm.rank] : cuts[comm.rank + 1]]
    rows = Rows(local, cuts if copies else offsets(list(heights)), comm)
    if any(kinds) and comm.allreduce(bool(local.data.imag.any()), op=MPI.LOR):
        rows = rows.with_values(local.data.astype(complex, copy=False))
    elif local.dtype.kind == "c" or not local.data.flags.c_contiguous:
        rows = rows.with_values(np.ascontiguousarray(local.data.real))
    if (like is not None or None in widths) and not np.array_equal(rows.cuts, cuts):
        rows = Rows.from_entries(n, *rows.entries(), comm, cuts)
    return rows


def diagonal_matrix(vector: np.ndarray | None, name: str, like: Rows) -> Rows:
    """Return the matrix with this diagonal, of which each rank gives all or its own part."""
    comm, vector = like.comm, np.zeros(0) if vector is None else vector
    lengths, kinds = zip(*comm.allgather((len(vector), vector.dtype.kind)), strict=True)
    if not set(kinds) <= set("biufc"):
        raise InputError(f"{name} must hold numbers")
    copies = set(lengths) == {like.n}
    if not copies and sum(lengths) != like.n:
        length = lengths[0] if len(set(lengths)) == 1 else sum(lengths)
        raise InputError(f"{name} has {length} values, but H has {like.n} rows")
    start = 0 if copies else sum(lengths[: comm.rank])
    parts = 1.0 * vector, start + np.arange(len(vector)), np.arange(len(vector) + 1)
    return distributed(sparse.csr_matrix(parts, (len(vector), like.n)), name, comm, like)


def _local(matrix: Any, name: str, comm: MPI.Comm) -> sparse.csr_matrix | None:
    """Return this rank's part in CSR form, sorted and without repeated entries.

    It is a copy, unless `matrix` is `Rows`.
    """
    if matrix is None:
        return None
    if isinstance(matrix, Rows):
        check_holders(matrix.comm, name, comm)
        local = matrix.local
    elif isinstance(matrix, str | os.PathLike):
        kind = type(matrix).__name__
        raise InputError(f"{name} must be a matrix, not {kind}: read a file with parerg.load")
    elif isinstance(matrix, PETSc.Mat):
        local = _local_of_mat(matrix, name, comm)
    elif sparse.issparse(matrix) or isinstance(matrix, np.ndarray):
        if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
            raise InputError(
                f"{name} must be a matrix of numbers, but has the shape {matrix.shape} and the "
                f"type {matrix.dtype}"
            )
        if isinstance(matrix, np.ndarray):  # SciPy takes neither half precision nor byte swaps.
            local = _nonzeros(np.asarray(matrix, complex if matrix.dtype.kind == "c" else float))
        else:
            local = sparse.csr_matrix(matrix, copy=True)
    else:
        raise InputError(
            f"{name} must be a PETSc Mat, a SciPy sparse matrix or a NumPy array, not "
            f"{type(matrix).__name__}"
        )
    local = local.astype(complex if local.dtype.kind == "c" else float, copy=False)
    local.sum_duplicates()
    return local


def _nonzeros(array: np.ndarray) -> sparse.csr_matrix:
    """Return a copy of `array` without its zeros. SciPy's own way takes ten times as long."""
    (height, width), stored = array.shape, array != 0
    index: Any = np.int32 if array.size < 2**31 else np.int64
    if stored.all():
        columns = np.tile(np.arange(width, dtype=index), height)
        parts = array.flatten(), columns, width * np.arange(height + 1, dtype=index)
    else:
        places = np.flatnonzero(stored)
        starts = np.searchsorted(places, width * np.arange(height + 1)).astype(index)
        parts = array.take(places), places.astype(index) % index(width), starts
    local = sparse.csr_matrix(parts, shape=array.shape)
    local.has_canonical_format = True
    return local


def _local_of_mat(mat: PETSc.Mat, name: str, comm: MPI.Comm) -> sparse.csr_matrix:
    if not mat or not mat.isAssembled():
        raise InputError(f"{name} is a PETSc Mat that is not assembled")
    check_holders(mat.getComm().tompi4py(), name, comm)
    shape = (mat.getLocalSize()[0], mat.getSize()[1])
    kind = mat.getType()
    if "dense" in kind:
        return sparse.csr_matrix(mat.getDenseArray().reshape(shape))
    if "aij" not in kind or "sbaij" in kind:
        raise InputError(f"{name} is a PETSc Mat of type {kind}: convert it to aij")
    indptr, indices, data = mat.getValuesCSR()
    return sparse.csr_matrix((data, indices, indptr), shape=shape)


def check_holders(holders: MPI.Comm, name: str, comm: MPI.Comm) -> None:
    """Refuse a matrix that is distributed over `holders` other than the ranks of `comm`."""
    if holders.size > 1 and not _same_ranks(holders, comm):
        raise InputError(f"{name} is distributed over other ranks than those that are to solve")


def _check_copies(whole: sparse.csr_matrix, name: str, comm: MPI.Comm) -> None:
    """Refuse to mix the rows of different matrices. Copies may differ by rounding."""
    if len(set(comm.allgather(zlib.crc32(whole.data) ^ zlib.crc32(whole.indices)))) == 1:
        return
    left, right = np.random.default_rng(0).random((2, whole.shape[0]))
    with np.errstate(all="ignore"):
        marks = np.array(comm.allgather(left @ (whole @ right)))
        size = comm.bcast(np.linalg.norm(abs(whole) @ right))
        same = np.isclose(marks, marks[0], rtol=1e-13, atol=1e-11 * size, equal_nan=True)
    if not same.all():
        raise InputError(
            f"the ranks pass different matrices as {name}: give all the same one, or give "
            "comm=MPI.COMM_SELF to solve one on each"
        )


def hermitian(A: Rows, name: str, warnings: list[str]) -> Rows:
    """Return the Hermitian part of A, which must be finite and Hermitian up to rounding.

    A larger difference from the adjoint adds a line to `warnings`, and a still larger one is
    refused. Collective.
    """
    largest, a, comm = check_finite(A, name), A.local, A.comm
    mirrored = _mirrored_values(A)
    if mirrored is None:  # Some entry is stored, and its mirror image is not.
        B = A.adjoint()
        both = union([A, B])
        A, mirrored = stored_on(A, both), stored_on(B, both).local.data
        a = A.local
    elif comm.allreduce(np.array_equal(a.data, mirrored), op=MPI.LAND):
        return A
    size, i, j = worst(A.with_values(a.data - mirrored))
    # Rounding passes whatever the hoppings are, and spares the search for the largest of them.
    if size > allowed_asymmetry(0.0, largest, REPORTED):
        hoppings = abs(a.data[~on_diagonal(A)])
        hopping = comm.allreduce(float(hoppings.max(initial=0)), op=MPI.MAX)
        if size > allowed_asymmetry(hopping, largest):
            raise InputError(f"{name} is not Hermitian: {_mismatch(A, i, j)}")
        if size > allowed_asymmetry(hopping, largest, REPORTED):
            warnings.append(f"{name} differs from its adjoint by {size:.1e}; the two were averaged")
    return distributed(A.with_values((a.data + mirrored) / 2), name, comm)


def _mirrored_values(A: Rows) -> np.ndarray | None:
    """Return the adjoint's values in A's storage order, or None if their patterns differ."""
    a = A.local
    if A.comm.size > 1:
        b = A.adjoint().local
    elif a.nnz == A.n**2:
        return a.data.reshape(a.shape).T.conj().ravel()
    else:
        b = a.tocsc()  # whose arrays are those of the transpose's rows
    alike = np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
    if not A.comm.allreduce(alike, op=MPI.LAND):
        return None
    return b.data if A.comm.size > 1 else b.data.conj()


def check_finite(A: Rows, name: str) -> float:
    """Refuse entries that are not finite or have an extreme size, and return the largest size."""
    size, i, j = worst(A)
    if size > LARGEST:
        what = "is too large" if np.isfinite(_entry(A, i, j)) else "is not a finite number"
        raise InputError(f"{name} has an entry that {what}: {_describe(A, i, j)}, counting from 1")
    if 0 < size < SMALLEST:
        raise InputError(f"the largest entry of {name} is only {size:.1e}: use other units")
    return size


def check_overlap_diagonal(S: Rows, name: str) -> None:
    """Refuse an overlap in which a basis function has no positive norm."""
    bad = np.flatnonzero(diagonal(S) <= 0)
    i = S.comm.allreduce(S.start + int(bad[0]) if len(bad) else S.n, op=MPI.MIN)
    if i < S.n:
        raise InputError(f"{name} is not positive definite: {_describe(S, i, i)}, counting from 1")


def worst(A: Rows) -> tuple[float, int, int]:
    """Return the size, row and column of the largest entry. NaN counts as infinite. Collective."""
    mine = (0.0, 0, 0)
    if A.local.nnz:
        with np.errstate(over="ignore"):
            sizes = abs(A.local.data)
        at = int(sizes.argmax())
        row = A.start + int(np.searchsorted(A.local.indptr, at, side="right")) - 1
        mine = (np.inf if np.isnan(sizes[at]) else float(sizes[at]), row, int(A.local.indices[at]))
    return max(A.comm.allgather(mine), key=lambda found: found[0])


def _entry(A: Rows, i: int, j: int) -> complex:
    held = 0 <= i - A.start < A.local.shape[0]
    return A.comm.allreduce(A.local[i - A.start, j].item() if held else 0.0)


def _describe(A: Rows, i: int, j: int) -> str:
    return f"entry ({i + 1}, {j + 1}) is {_entry(A, i, j):.10g}"


def _mismatch(A: Rows, i: int, j: int) -> str:
    if i == j:
        return f"{_describe(A, i, i)}, counting from 1"
    row, column, value = A.entries()
    sides = (value[row < column], value[row > column])
    both = all(A.comm.allreduce(bool(side.any()), op=MPI.LOR) for side in sides)
    hint = "" if both else "; only one triangle is stored"
    return f"{_describe(A, i, j)} but {_describe(A, j, i)}, counting from 1{hint}"

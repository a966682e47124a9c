"""From what the ranks have read to their rows."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.comm import even_cuts, offsets, together
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI
from parerg.models.limits import check_size

# Reads this rank's choice of a range of one of the file's arrays. Collective.
Ranges = Callable[[int, int], np.ndarray]

# The asymmetry that the solver accepts, relative to the largest entry off the diagonal and on it.
ROUNDING, DIAGONAL_ROUNDING = 1e-5, 1e-12


class Entries:
    """The entries that this rank has come across, whatever their rows."""

    def __init__(self, n: int, dtype: type) -> None:
        self.n = n
        self._parts: list[list[np.ndarray]] = [
            [np.empty(0, t)] for t in (np.int32, np.int32, dtype)
        ]

    def add(self, row: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
        """Keep these too. Indices count from 0."""
        for parts, new in zip(self._parts, (row, column, value), strict=True):
            parts.append(new.astype(parts[0].dtype, copy=False))

    def assemble(self, comm: MPI.Comm) -> Rows:
        """Send each to the owner of its row, once. Repeated entries add."""
        row, column, value = (np.concatenate(self._parts.pop(0)) for _ in range(3))
        return Rows.from_entries(self.n, row, column, value, comm)


def own_range(n: int, comm: MPI.Comm) -> tuple[int, int]:
    """This rank's share of `n` items."""
    start, stop = even_cuts(n, comm.size)[comm.rank : comm.rank + 2]
    return int(start), int(stop)


def compressed_rows(
    n: int,
    entries: int,
    arrays: tuple[Ranges, Ranges, Ranges],
    comm: MPI.Comm,
    base: int = 0,
) -> Rows:
    """Read the pointers, indices and values of a CSR matrix, which counts from `base`."""
    pointers, indices, values = arrays
    indptr = own_pointers(n, entries, pointers, comm, base)
    first, last = int(indptr[0]), int(indptr[-1])
    index = checked_indices(indices(first, last), n, comm, base)
    value = as_double(values(first, last))
    local = sparse.csr_matrix((value, index, indptr - first), shape=(len(indptr) - 1, n))
    return Rows.from_local(local, comm)


def dense_rows(n: int, values: Ranges, comm: MPI.Comm) -> Rows:
    """Read the nonzero entries of a matrix that is stored whole, row by row."""
    start, stop = own_range(n, comm)
    block = as_double(values(start * n, stop * n)).reshape(stop - start, n)
    return Rows.from_local(sparse.csr_matrix(block), comm)


def own_pointers(n: int, entries: int, pointers: Ranges, comm: MPI.Comm, base: int) -> np.ndarray:
    """The pointers to this rank's rows and to their end, checked and counting from 0."""
    start, stop = own_range(n, comm)
    indptr = pointers(start, stop + 1).astype(np.int64) - base
    with together(comm):
        if start == 0 and indptr[0] != 0:
            raise InputError(f"the first pointer is {indptr[0] + base}, not {base}")
        wrong = (indptr[1:] < indptr[:-1]) | (indptr[1:] > entries)
        if wrong.any():
            place = start + wrong.argmax() + 2
            raise InputError(f"pointer {place} goes backwards, or beyond the {entries:,} entries")
        if stop == n and indptr[-1] != entries:
            raise InputError(f"the pointers cover {indptr[-1]:,} of the {entries:,} entries")
    return indptr


def pointers_from(lengths: Ranges, comm: MPI.Comm) -> Ranges:
    """The pointers of a file that stores the length of each row, for rows taken in rank order."""

    def pointers(start: int, stop: int) -> np.ndarray:
        own = offsets(lengths(start, stop - 1).astype(np.int64))
        return own + np.sum(comm.allgather(own[-1])[: comm.rank], dtype=np.int64)

    return pointers


def checked_indices(index: np.ndarray, n: int, comm: MPI.Comm, base: int = 0) -> np.ndarray:
    """Indices that count from `base`, checked and counting from 0."""
    with together(comm):
        wrong = (index < base) | (index >= n + base)
        if wrong.any():
            limits = f"{base} to {n + base - 1:,}"
            raise InputError(f"the index {index[wrong.argmax()]} is outside the range of {limits}")
    return index.astype(np.int32) - base


def as_double(values: np.ndarray) -> np.ndarray:
    """Real or complex values in double precision and this machine's byte order."""
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def check_square(rows: int, columns: int, entries: int, comm: MPI.Comm) -> None:
    """Refuse a matrix that is not square, or is outside the limits. Collective."""
    if rows != columns:
        raise InputError(f"the matrix is not square but {rows:,} x {columns:,}")
    check_size(rows, entries, comm)


def transposed(rows: Rows) -> Rows:
    """The transpose, without conjugation."""
    adjoint = rows.adjoint()
    return adjoint.with_values(adjoint.local.data.conj())


def from_columns(columns: Rows) -> Rows:
    """The matrix with these columns. If they hold one triangle alone, it is taken as Hermitian."""
    rows = transposed(columns)
    row, column, _ = rows.entries()
    both = all(rows.comm.allreduce(int(side.any())) for side in (row < column, row > column))
    return rows if both else mirrored(rows, np.conj)


def mirrored(
    rows: Rows,
    image: Callable[[np.ndarray], np.ndarray],
    conflict: Callable[[int, int], InputError] | None = None,
) -> Rows:
    """Put `image(a_ij)` at (j, i) where nothing is stored.

    If what is stored differs by more than rounding, raise `conflict(i, j)`, which is collective.
    """
    row, column, value = rows.entries()
    mirror_row, mirror_column, mirror = transposed(rows).entries()
    mirror = image(mirror)
    # Both lists are sorted by these keys. The last one stands for "not found".
    keys = np.append(row * rows.n + column, -1)
    wanted = mirror_row * rows.n + mirror_column
    place = np.searchsorted(keys[:-1], wanted)
    alone = keys[place] != wanted
    del keys, wanted
    twice = ~alone & (mirror_row != mirror_column)
    place = place[twice]
    hopping, largest = (
        rows.comm.allreduce(abs(part).max(initial=0), op=MPI.MAX)
        for part in (value[row != column], value)
    )
    allowed = ROUNDING * hopping + DIAGONAL_ROUNDING * largest
    wrong = place[abs(value[place] - mirror[twice]) > allowed][:1]
    conflicts = rows.comm.allreduce([(int(row[k]), int(column[k])) for k in wrong])
    if conflicts and conflict is not None:
        raise conflict(*conflicts[0])
    pairs = (row, mirror_row), (column, mirror_column), (value, mirror)
    row, column, value = (np.concatenate([given, new[alone]]) for given, new in pairs)
    local = sparse.csr_matrix((value, (row - rows.start, column)), shape=rows.local.shape)
    return Rows(local, rows.cuts, rows.comm)


def finished(rows: Rows) -> Rows:
    """Refuse entries that are not finite, and drop imaginary parts that are all zero."""
    values = rows.local.data
    with together(rows.comm):
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            row, column, _ = rows.entries()
            place = f"row {row[k] + 1}, column {column[k] + 1}"
            raise InputError(f"the entry in {place} is {values[k]}, not a finite number")
    if values.dtype.kind == "c" and not rows.comm.allreduce(int(values.imag.any())):
        return rows.with_values(values.real.copy())
    return rows

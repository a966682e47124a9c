"""Assembles each rank's rows of a matrix from the entries that the ranks have read."""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.rows import Rows
from parerg.models.cell import Cell, Tiling, tiled
from parerg.models.limits import allowed_asymmetry, check_size
from parerg.parallel.comm import collective_errors, even_cuts, offsets, own_range, owners, route
from parerg.parallel.runtime import MPI

# Reads this rank's choice of a range of one of the file's arrays. Collective.
Ranges = Callable[[int, int], np.ndarray]
# What a symmetry puts at (j, i), given the entry at (i, j).
Image = Callable[[np.ndarray], np.ndarray]

BATCH = 2**18


class Entries:
    """The entries that this rank has come across, whatever their rows.

    They travel in batches and with 32-bit indices, in half the memory of `Rows.from_entries`.
    """

    def __init__(self, n: int, dtype: DTypeLike) -> None:
        self.n = n
        self._none = [np.empty(0, kind) for kind in (np.int32, np.int32, dtype)]
        self._batches: deque[list[np.ndarray]] = deque()

    def add(self, row: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
        """Keep these too. Indices count from 0."""
        for k in range(0, len(value), BATCH):
            pairs = zip((row, column, value), self._none, strict=True)
            self._batches.append([a[k : k + BATCH].astype(b.dtype, copy=False) for a, b in pairs])

    def assemble(self, comm: MPI.Comm) -> Rows:
        """Send each to the owner of its row, and keep none. Repeated entries add."""
        cuts, arrived = even_cuts(self.n, comm.size), [[none] for none in self._none]
        for _ in range(comm.allreduce(len(self._batches), op=MPI.MAX)):
            batch = self._batches.popleft() if self._batches else self._none
            for parts, new in zip(
                arrived, route(comm, owners(cuts, batch[0]), *batch), strict=True
            ):
                parts.append(new)
        row, column, value = (np.concatenate(arrived.pop(0)) for _ in range(3))
        start, stop = own_range(self.n, comm)
        row -= start
        local = sparse.csr_matrix((value, (row, column)), shape=(stop - start, self.n))
        return Rows(local, cuts, comm)


def periodic_rows(share: Cell, tiling: Tiling, comm: MPI.Comm) -> Rows:
    """Return this rank's rows of the supercell, from each rank's `share` of the couplings.

    A single periodic cell, which is how the largest systems come, is assembled without the sorting
    and the memory that `tiled` needs.
    """
    if tiling != Tiling():
        return tiled(share, tiling, comm)
    check_size(share.orbitals, comm.allreduce(len(share.value)), comm)
    entries = Entries(share.orbitals, share.value.dtype)
    entries.add(share.row, share.column, share.value)
    return entries.assemble(comm)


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
    """Return the pointers to this rank's rows and to their end, checked and counting from 0."""
    start, stop = own_range(n, comm)
    indptr = pointers(start, stop + 1).astype(np.int64) - base
    with collective_errors(comm):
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
    """Return a reader of the rows' starts, for a file that stores the length of each row.

    The ranks must ask for consecutive ranges of rows, in the order of the ranks.
    """

    def pointers(start: int, stop: int) -> np.ndarray:
        own = offsets(lengths(start, stop - 1).astype(np.int64))
        return own + np.sum(comm.allgather(own[-1])[: comm.rank], dtype=np.int64)

    return pointers


def checked_indices(index: np.ndarray, n: int, comm: MPI.Comm, base: int = 0) -> np.ndarray:
    """Return indices that count from 0, from ones that must lie from `base` to n - 1 + `base`."""
    with collective_errors(comm):
        wrong = (index < base) | (index >= n + base)
        if wrong.any():
            limits = f"{base} to {n + base - 1:,}"
            raise InputError(f"the index {index[wrong.argmax()]} is outside the range of {limits}")
    return index.astype(np.int32) - base


def as_double(values: np.ndarray) -> np.ndarray:
    """Return the real or complex values in double precision and this machine's byte order."""
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def check_square(rows: int, columns: int, entries: int, comm: MPI.Comm) -> None:
    """Refuse a matrix that is not square, or is outside the limits. Collective."""
    if rows != columns:
        raise InputError(f"the matrix is not square but {rows:,} x {columns:,}")
    check_size(rows, entries, comm)


def transposed(rows: Rows) -> Rows:
    """Return the transpose, without conjugation, and divided evenly."""
    entries = Entries(rows.n, rows.local.dtype)
    entries.add(rows.local.indices, _row_indices(rows), rows.local.data)
    return entries.assemble(rows.comm)


def is_triangle(rows: Rows) -> bool:
    """Return whether nothing is stored on one side of the diagonal."""
    row, column = _row_indices(rows), rows.local.indices
    return not all(rows.comm.allreduce(int(side.any())) for side in (row < column, row > column))


def mirrored(rows: Rows, image: Image, chosen: np.ndarray | bool = True) -> Rows:
    """Add `image(a_ij)` at (j, i) for the chosen entries off the diagonal."""
    row, column, value = _row_indices(rows), rows.local.indices, rows.local.data
    which = chosen & (row != column)
    entries = Entries(rows.n, value.dtype)
    entries.add(row, column, value)
    entries.add(column[which], row[which], image(value[which]))
    return entries.assemble(rows.comm)


def from_columns(columns: Rows) -> Rows:
    """Return the matrix with these columns.

    If they hold one triangle alone, it is taken as Hermitian.
    """
    rows = transposed(columns)
    return mirrored(rows, np.conj) if is_triangle(rows) else rows


def unpaired(rows: Rows, image: Image) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Compare the two triangles of a matrix that should have a symmetry.

    Return which of this rank's entries a_ij have no a_ji, and up to one (i, j) from each rank where
    a_ij is far from `image(a_ji)`.
    """
    row, column, value = rows.entries()
    mirror = transposed(rows)
    # The keys of both rise in storage order. The last stands for "not found".
    keys = np.append(mirror.entries()[0] * rows.n + mirror.local.indices, -1)
    wanted = row * rows.n + column
    place = np.searchsorted(keys[:-1], wanted)
    alone = keys[place] != wanted
    hopping, largest = (
        rows.comm.allreduce(abs(part).max(initial=0), op=MPI.MAX)
        for part in (value[row != column], value)
    )
    paired = np.flatnonzero(~alone & (row != column))
    difference = abs(value[paired] - image(mirror.local.data[place[paired]]))
    wrong = paired[difference > allowed_asymmetry(hopping, largest)][:1]
    return alone, rows.comm.allreduce([(int(row[k]), int(column[k])) for k in wrong])


def _row_indices(rows: Rows) -> np.ndarray:
    own = np.arange(rows.start, rows.start + rows.local.shape[0], dtype=np.int32)
    return np.repeat(own, np.diff(rows.local.indptr))


def finished(rows: Rows) -> Rows:
    """Refuse entries that are not finite, and drop imaginary parts that are all zero."""
    values = rows.local.data
    with collective_errors(rows.comm):
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            row, column, _ = rows.entries()
            place = f"row {row[k] + 1}, column {column[k] + 1}"
            raise InputError(f"the entry in {place} is {values[k]}, not a finite number")
    if values.dtype.kind == "c" and not rows.comm.allreduce(int(values.imag.any())):
        return rows.with_values(values.real.copy())
    return rows

"""A tight-binding cell, and the rows of its supercells."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.rows import Rows
from parerg.models.limits import check_limits, check_size
from parerg.parallel.comm import alltoall, even_cuts, offsets, route
from parerg.parallel.runtime import MPI

# The entries that are built at a time, which bounds the temporary arrays.
BATCH = 2**18
# The farthest cell that a coupling may reach.
MAX_SHIFT = 10**6


@dataclass(frozen=True)
class Tiling:
    """How a cell is repeated along its three lattice vectors.

    `shape` has the number of cells along each vector, and `periodic` says whether that direction
    wraps around. Hoppings smaller in magnitude than `cutoff` are left out of H.
    """

    shape: tuple[int, ...] = (1, 1, 1)
    periodic: tuple[bool, ...] = (True, True, True)
    cutoff: float = 0.0

    def __post_init__(self) -> None:
        if len(self.shape) != 3 or len(self.periodic) != 3 or min(self.shape) < 1:
            raise InputError("a supercell has three directions, each of at least one cell")
        if not 0 <= self.cutoff < math.inf:
            raise InputError(f"the hopping cut-off must be 0 or more, not {self.cutoff}")

    @property
    def cells(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)


def parse_shape(text: str) -> tuple[int, ...]:
    """Return the one to three positive lengths in `A`, `AxB` or `AxBxC`."""
    parts = re.split("[xX\N{MULTIPLICATION SIGN}]", text)
    if len(parts) > 3 or not all(re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", p) for p in parts):
        raise InputError(f"{text!r} is not a size: give positive whole numbers, as in 64x8x1")
    return tuple(map(int, parts))


@dataclass(frozen=True)
class Cell:
    """A periodic matrix, as the list of the couplings of one cell with so many `orbitals`.

    `value[k]` couples the orbital `row[k]` of the home cell to the orbital `column[k]` of the cell
    at the lattice vector `shift[k]`. Orbitals count from 0. Both directions of a hopping are
    listed, and repeated couplings add. This is a chain with the hopping -1:

        home = np.zeros(2, int)
        Cell(1, np.array([[1, 0, 0], [-1, 0, 0]]), home, home, np.array([-1.0, -1.0]))
    """

    orbitals: int
    shift: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        """The arrays `shift`, `row`, `column` and `value`."""
        return self.shift, self.row, self.column, self.value

    @classmethod
    def joined(cls, orbitals: int, cells: Sequence[Cell], dtype: type = float) -> Cell:
        """Return the couplings of all `cells`, of which there may be none, with 32-bit indices."""
        none = Cell(orbitals, np.empty((0, 3)), np.empty(0), np.empty(0), np.empty(0, dtype))
        *indices, values = zip(none.parts, *(cell.parts for cell in cells), strict=True)
        shift, row, column = (
            np.concatenate(part, dtype=np.int32, casting="unsafe") for part in indices
        )
        return cls(orbitals, shift, row, column, np.concatenate(values))

    def select(self, which: np.ndarray | slice) -> Cell:
        """Return the cell with only the chosen couplings."""
        return Cell(self.orbitals, *(part[which] for part in self.parts))

    def reversed(self) -> Cell:
        """Return the adjoint, in which each coupling (R, i, j) is (-R, j, i) and conjugated."""
        return Cell(self.orbitals, -self.shift, self.column, self.row, self.value.conj())

    def both_ways(self) -> Cell:
        """Return the cell with the reverse of each coupling that is listed in one direction only.

        A rank must hold both directions of those that have them, as it does after `paired`.
        """
        reverse = self.reversed()
        own, partner = labels(self, reverse)
        listed = np.zeros(2 * len(own), bool)
        listed[own] = True
        return Cell.joined(self.orbitals, [self, reverse.select(~listed[partner])])

    def paired(self, comm: MPI.Comm) -> Cell:
        """Divide the ranks' couplings anew, so that one rank has all between two orbitals."""
        return Cell(self.orbitals, *route(comm, (self.row ^ self.column) % comm.size, *self.parts))

    def summed(self) -> Cell:
        """Return the cell with repeated couplings added up, and sorted by row."""
        (label,) = labels(self)
        value = np.zeros(label.max(initial=-1) + 1, self.value.dtype)
        np.add.at(value, label, self.value)
        sample = np.empty(len(value), np.int64)
        sample[label] = np.arange(len(label))
        return replace(self.select(sample), value=value)

    def without_weak_hoppings(self, cutoff: float) -> Cell:
        """Drop each hopping that is below `cutoff` in both directions. On-site energies stay.

        Deciding for the pair keeps the matrix Hermitian when rounding puts the two directions
        on either side of the cut-off.
        """
        cell = self.summed()
        own, partner = labels(cell, cell.reversed())
        size = np.zeros(2 * len(own))
        size[own] = abs(cell.value)
        return cell.select((np.maximum(size[own], size[partner]) >= cutoff) | (own == partner))


def labels(*cells: Cell) -> list[np.ndarray]:
    """Number the cells' couplings by row, column and shift, so that equal ones get one number."""
    columns = ([*cell.shift.T, cell.column, cell.row] for cell in cells)
    keys = [np.concatenate(parts) for parts in zip(*columns, strict=True)]
    order = np.lexsort(keys)
    changed = np.zeros(len(order), bool)
    while keys:
        key = keys.pop()[order]
        changed[1:] |= key[1:] != key[:-1]
    label = np.empty(len(order), np.int64)
    label[order] = np.cumsum(changed)
    return np.split(label, np.cumsum([len(cell.row) for cell in cells[:-1]], dtype=int))


def supercell(cell: Cell, tiling: Tiling, comm: MPI.Comm) -> Rows:
    """Return this rank's rows of a supercell of `cell`, which every rank gives whole. Collective.

    Orbital m of cell (a, b, c) in an A x B x C supercell has the index ((a B + b) C + c) W + m,
    where W is the number of orbitals in a cell. Images that wrap onto one element add up.

    For example, `supercell(cell, Tiling((100, 4, 1), (True, False, True)), comm)` is a ribbon that
    is 4 cells wide.
    """
    return tiled(checked(cell).select(slice(comm.rank, None, comm.size)), tiling, comm)


def checked(cell: Cell) -> Cell:
    """Return a caller's cell with 32-bit indices and double precision. Refuse a malformed one."""
    shift, row, column, value = map(np.asarray, cell.parts)
    if value.ndim != 1 or value.dtype.kind not in "biufc":
        raise InputError("a cell's values are a list of numbers")
    if shift.shape != (len(value), 3) or not row.shape == column.shape == value.shape:
        raise InputError("a cell has a shift of three numbers, a row and a column for each value")
    if any(part.dtype.kind not in "iu" for part in (shift, row, column)):
        raise InputError("a cell's shifts, rows and columns are integers")
    if any(((part < 0) | (part >= cell.orbitals)).any() for part in (row, column)):
        raise InputError(f"a cell's rows and columns go from 0 to {cell.orbitals - 1}")
    if ((shift < -MAX_SHIFT) | (shift > MAX_SHIFT)).any():
        raise InputError(f"a cell's shifts are limited to {MAX_SHIFT:,} cells")
    value = value.astype(complex if value.dtype.kind == "c" else float, copy=False)
    return Cell.joined(cell.orbitals, [Cell(cell.orbitals, shift, row, column, value)])


def tiled(share: Cell, tiling: Tiling, comm: MPI.Comm) -> Rows:
    """Return this rank's rows of the supercell. Each rank gives a `share` of the couplings."""
    n = tiling.cells * share.orbitals
    check_limits(n, 0)
    share = share.paired(comm)
    if tiling.cutoff:
        share = share.without_weak_hoppings(tiling.cutoff)
    pieces = []
    for cell, rows in batches(_wrapped(share, tiling), tiling, comm):
        found = reached(cell, tiling, rows)
        pieces.append(sparse.csr_matrix((found.value, (found.row, found.column)), (len(rows), n)))
    return Rows(sparse.vstack(pieces, format="csr"), even_cuts(n, comm.size), comm)


def batches(share: Cell, tiling: Tiling, comm: MPI.Comm) -> Iterator[tuple[Cell, np.ndarray]]:
    """Yield this rank's rows of the supercell, some at a time, with the couplings that they need.

    Each rank's `share` is sorted by row.
    """
    n, entries = tiling.cells * share.orbitals, tiling.cells * comm.allreduce(len(share.value))
    check_size(n, entries, comm)
    cuts = even_cuts(n, comm.size)
    start, stop = map(int, cuts[comm.rank : comm.rank + 2])
    cell = _needed(share, cuts, comm)
    step = max(1, BATCH * n // max(1, entries))
    for low in range(start, max(stop, start + 1), step):
        yield cell, np.arange(low, min(low + step, stop))


def _wrapped(cell: Cell, tiling: Tiling) -> Cell:
    """Return the couplings that fit into the supercell, sorted by row, with equal images summed."""
    shape, periodic = np.array(tiling.shape, np.int32), np.array(tiling.periodic)
    cell = cell.select((periodic | (abs(cell.shift) < shape)).all(axis=1))
    return replace(cell, shift=np.where(periodic, cell.shift % shape, cell.shift)).summed()


def _needed(share: Cell, cuts: np.ndarray, comm: MPI.Comm) -> Cell:
    """Return the couplings of the orbitals in this rank's rows, sorted by row like each `share`."""
    W, chosen = share.orbitals, []
    for start, count in zip(cuts[:-1] % W, np.minimum(np.diff(cuts), W), strict=True):
        # The rows' orbitals are consecutive, and may run on into the next cell.
        wrapped, low, high = np.searchsorted(share.row, [start + count - W, start, start + count])
        chosen.append(np.r_[:wrapped, low:high])
    counts = np.array([len(which) for which in chosen])
    sent = share.select(np.concatenate(chosen))
    cell = Cell(W, *(alltoall(comm, part, counts) for part in sent.parts))
    return cell.select(np.argsort(cell.row, kind="stable"))


def reached(cell: Cell, tiling: Tiling, rows: np.ndarray) -> Cell:
    """Return the couplings of some `rows` of the supercell. `cell` must be sorted by row.

    Their rows are places in `rows`, and their shifts count supercells.
    """
    home, orbital = np.divmod(rows, cell.orbitals)
    first = np.searchsorted(cell.row, orbital)
    counts = np.searchsorted(cell.row, orbital, side="right") - first
    row = np.repeat(np.arange(len(rows)), counts)
    coupling = np.arange(len(row)) + (first - offsets(counts)[:-1])[row]
    target = np.zeros(len(row), np.int64)
    shift, inside = np.empty((len(row), 3), np.int32), np.ones(len(row), bool)
    for axis, position in enumerate(np.unravel_index(home, tiling.shape)):
        length = tiling.shape[axis]
        shift[:, axis], within = np.divmod(position[row] + cell.shift[coupling, axis], length)
        if not tiling.periodic[axis]:
            inside &= shift[:, axis] == 0
        target = target * length + within
    column = target * cell.orbitals + cell.column[coupling]
    found = Cell(tiling.cells * cell.orbitals, shift, row, column, cell.value[coupling])
    return found if inside.all() else found.select(inside)

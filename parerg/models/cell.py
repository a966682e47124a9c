"""A tight-binding cell, and the rows of its supercells."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.comm import even_cuts, offsets, together
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI
from parerg.models.limits import check_share, check_size

# The entries that are built at a time, which bounds the temporary arrays.
BATCH = 2**18


@dataclass(frozen=True)
class Tiling:
    """How a cell is repeated along its three lattice vectors.

    Hoppings smaller in magnitude than `cutoff` are left out of the Hamiltonian.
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
    """The one to three positive lengths in `A`, `AxB` or `AxBxC`."""
    parts = re.split("[xX\N{MULTIPLICATION SIGN}]", text)
    if len(parts) > 3 or not all(re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", p) for p in parts):
        raise InputError(f"{text!r} is not a size: give positive whole numbers, as in 64x8x1")
    return tuple(map(int, parts))


@dataclass(frozen=True)
class Cell:
    """`value[k]` couples orbital `row[k]` at home to `column[k]` in the cell at `shift[k]`.

    Both directions of a hopping are listed. Every rank holds the whole cell.
    """

    orbitals: int
    shift: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def select(self, which: np.ndarray) -> Cell:
        """The cell with only the chosen couplings."""
        parts = (self.shift, self.row, self.column, self.value)
        return Cell(self.orbitals, *(part[which] for part in parts))

    def without_weak_hoppings(self, cutoff: float) -> Cell:
        """Drop each hopping that is below `cutoff` in both directions. On-site energies stay.

        Deciding for the pair keeps the matrix Hermitian when rounding puts the two directions
        on either side of the cut-off. Repeated couplings count as their sum.
        """
        forward = np.column_stack([self.shift, self.row, self.column])
        backward = np.column_stack([-self.shift, self.column, self.row])
        keys, label = np.unique(np.vstack([forward, backward]), axis=0, return_inverse=True)
        own, partner = label.reshape(2, -1)
        total = np.zeros(len(keys), self.value.dtype)
        np.add.at(total, own, self.value)
        strength = np.maximum(abs(total[own]), abs(total[partner]))
        return self.select((strength >= cutoff) | (own == partner))


def supercell(cell: Cell, tiling: Tiling, comm: MPI.Comm) -> Rows:
    """This rank's rows of the tiled cell. Images that wrap onto one element add up.

    Orbital m of cell (a, b, c) in an A x B x C supercell has the index ((a B + b) C + c) W + m,
    where W is the number of orbitals in a cell.
    """
    n = tiling.cells * cell.orbitals
    check_size(n, 0)
    if tiling.cutoff:
        cell = cell.without_weak_hoppings(tiling.cutoff)
    cell = _wrapped(cell, tiling)
    entries = tiling.cells * len(cell.value)
    check_size(n, entries)
    cuts = even_cuts(n, comm.size)
    start, stop = map(int, cuts[comm.rank : comm.rank + 2])
    with together(comm):
        check_share(stop - start, entries // comm.size)

    first = offsets(np.bincount(cell.row, minlength=cell.orbitals))
    step = max(1, BATCH * n // max(1, entries))
    pieces = [
        _rows(cell, first, tiling, np.arange(low, min(low + step, stop)))
        for low in range(start, max(stop, start + 1), step)
    ]
    return Rows(sparse.vstack(pieces, format="csr"), cuts, comm)


def _wrapped(cell: Cell, tiling: Tiling) -> Cell:
    """The couplings that fit into the supercell, sorted by row, with equal images summed."""
    shape, periodic = np.array(tiling.shape), np.array(tiling.periodic)
    cell = cell.select((periodic | (abs(cell.shift) < shape)).all(axis=1))
    shift = np.where(periodic, cell.shift % shape, cell.shift)
    keys = np.column_stack([cell.row, cell.column, shift])
    keys, label = np.unique(keys, axis=0, return_inverse=True)
    value = np.zeros(len(keys), cell.value.dtype)
    np.add.at(value, label.ravel(), cell.value)
    return Cell(cell.orbitals, keys[:, 2:], keys[:, 0], keys[:, 1], value)


def _rows(cell: Cell, first: np.ndarray, tiling: Tiling, rows: np.ndarray) -> sparse.csr_matrix:
    """Some rows of the supercell. Orbital m has the couplings `first[m]` to `first[m + 1]`."""
    home, orbital = np.divmod(rows, cell.orbitals)
    counts = first[orbital + 1] - first[orbital]
    row = np.repeat(np.arange(len(rows)), counts)
    coupling = np.arange(len(row)) + (first[orbital] - offsets(counts)[:-1])[row]
    target = np.zeros(len(row), np.int64)
    inside = np.ones(len(row), bool)
    for axis, position in enumerate(np.unravel_index(home, tiling.shape)):
        length = tiling.shape[axis]
        reached = position[row] + cell.shift[coupling, axis]
        if not tiling.periodic[axis]:
            inside &= (reached >= 0) & (reached < length)
        target = target * length + reached % length
    column = target * cell.orbitals + cell.column[coupling]
    entries = (cell.value[coupling[inside]], (row[inside], column[inside]))
    return sparse.csr_matrix(entries, shape=(len(rows), tiling.cells * cell.orbitals))

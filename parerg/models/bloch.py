"""Divides a cell's couplings among the ranks, and tells whether the cell needs k-points."""

import zlib

import numpy as np

from parerg.errors import InputError
from parerg.models.cell import Cell, checked
from parerg.parallel.comm import collective_errors, summed
from parerg.parallel.runtime import MPI

# The fraction of the squared hoppings that crosses a cell's faces is about one over the cell's
# length in hops. Gamma alone is not enough for a cell of under FEW_ORBITALS that is shorter than
# about 100 hops (SMALL_CELL), nor for any cell that is thinner than about 5 (THIN_CELL).
SMALL_CELL, FEW_ORBITALS, THIN_CELL = 0.01, 1000, 0.2


def own_share(cell: Cell | None, comm: MPI.Comm) -> Cell:
    """Return this rank's share of the couplings of a caller's cell. Collective.

    If all ranks pass the same cell, it is divided among them. Otherwise what each passes is taken
    to be its share already.
    """
    with collective_errors(comm):
        cell = cell and checked(cell)
    mark = cell and (cell.orbitals, *(zlib.crc32(part.data) for part in cell.parts[:3]))
    marks, kinds = zip(*comm.allgather((mark, cell and cell.value.dtype.kind)), strict=True)
    orbitals, *others = {mark[0] for mark in marks if mark}
    if others:
        raise InputError("the ranks pass cells with different numbers of orbitals")
    cell = Cell.joined(orbitals, [cell] if cell else [], complex if "c" in kinds else float)
    return cell.select(slice(comm.rank, None, comm.size)) if len(set(marks)) == 1 else cell


def crossing_shares(share: Cell, comm: MPI.Comm) -> np.ndarray:
    """Return, for each lattice vector, the fraction of the hopping that leaves the cell along it.

    The hopping is measured as the sum of |H_ij(R)|^2 without the on-site energies.
    """
    squares, crossing = abs(share.value) ** 2, [shift != 0 for shift in share.shift.T]
    hopping = np.logical_or.reduce([share.row != share.column, *crossing])
    own = [squares.sum(where=which) for which in (hopping, *crossing)]
    total, *across = summed(comm, np.array(own))
    return np.array(across) / (total or 1.0)


def is_small(orbitals: int, shares: np.ndarray) -> bool:
    """Return whether a cell with these `crossing_shares` needs more k-points than Gamma."""
    return bool(shares.max() > (SMALL_CELL if orbitals < FEW_ORBITALS else THIN_CELL))

"""A periodic matrix whose couplings are divided among the ranks."""

import zlib

import numpy as np

from parerg.errors import InputError
from parerg.models.cell import Cell, checked
from parerg.parallel.comm import collective_errors, summed
from parerg.parallel.runtime import MPI

# The share of the squared hoppings that crosses a cell's faces is about one over its length in
# hops. From the first share on, a cell of few orbitals is too small for Gamma alone; from the
# second, any cell is too thin.
SMALL_CELL, FEW_ORBITALS, THIN_CELL = 0.01, 1000, 0.2


def own_share(cell: Cell | None, comm: MPI.Comm) -> Cell:
    """This rank's couplings of a cell that all give whole, or each in part. Collective."""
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
    """For each lattice vector, the share of sum |H_ij|^2, i != j, that leaves the cell along it."""
    squares, crossing = abs(share.value) ** 2, [shift != 0 for shift in share.shift.T]
    hopping = np.logical_or.reduce([share.row != share.column, *crossing])
    own = [squares.sum(where=which) for which in (hopping, *crossing)]
    total, *across = summed(comm, np.array(own))
    return np.array(across) / (total or 1.0)


def is_small(orbitals: int, shares: np.ndarray) -> bool:
    """Whether a cell with these `crossing_shares` needs more k-points than Gamma."""
    return bool(shares.max() > (SMALL_CELL if orbitals < FEW_ORBITALS else THIN_CELL))

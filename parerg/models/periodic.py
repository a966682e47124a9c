"""A supercell that keeps its couplings to the supercells around it, as k-points need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parerg.linalg.periodic import PeriodicRows, ordered_shifts, places
from parerg.models.cell import Cell, Tiling, batches, checked, reached
from parerg.models.limits import check_limits
from parerg.parallel.comm import even_cuts, joined
from parerg.parallel.runtime import MPI


def periodic_supercell(cell: Cell, tiling: Tiling, comm: MPI.Comm) -> PeriodicRows:
    """Return this rank's rows of a supercell that keeps its couplings to its own images.

    The arguments are those of `supercell`. The result has a block for each neighbouring supercell,
    so it can be solved on a `kmesh`, as in `parerg.solve(periodic_supercell(cell, Tiling((2, 2,
    1)), comm), filling=0.5, kmesh=(8, 8, 1))`.
    """
    return periodic_tiled(checked(cell).select(slice(comm.rank, None, comm.size)), tiling, comm)


def periodic_tiled(share: Cell, tiling: Tiling, comm: MPI.Comm) -> PeriodicRows:
    """Return the `periodic_supercell`, where each rank gives a `share` of the couplings."""
    n = tiling.cells * share.orbitals
    check_limits(n, 0)
    if tiling.cutoff:
        share = share.paired(comm).without_weak_hoppings(tiling.cutoff)
    share = share.select((np.array(tiling.periodic) | (abs(share.shift) < tiling.shape)).all(1))
    if tiling.cells > 1:
        share = _repeated(share.select(np.argsort(share.row, kind="stable")), tiling, comm)
    shifts = ordered_shifts(joined(comm, ordered_shifts(share.shift)))
    column = places(shifts, share.shift) * n + share.column
    cuts = even_cuts(n, comm.size)
    return PeriodicRows.from_couplings(shifts, share.row, column, share.value, comm, cuts)


def _repeated(share: Cell, tiling: Tiling, comm: MPI.Comm) -> Cell:
    """Return the couplings of this rank's rows of the supercell. `share` is sorted by row."""
    pieces = []
    for cell, rows in batches(share, tiling, comm):
        found = reached(cell, tiling, rows)
        pieces.append(replace(found, row=rows[found.row]))
    return Cell.joined(tiling.cells * share.orbitals, pieces, share.value.dtype.type)

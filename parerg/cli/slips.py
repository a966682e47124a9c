"""Warnings about options that seldom fit what the files hold. Each says what to do."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from parerg.linalg.periodic import PeriodicRows
from parerg.models.bloch import crossing_shares, is_small

if TYPE_CHECKING:
    from parerg.io.matrices import Matrix
    from parerg.models import Tiling

# Even a large basis has more electrons than this share of its room.
NEARLY_EMPTY = 1 / 16


def slips(
    args: argparse.Namespace, matrices: list[Matrix], has_overlap: bool, tiling: Tiling
) -> list[str]:
    """Collective."""
    first = matrices[0]
    found = [warning for matrix in matrices for warning in matrix.warnings]
    if first.needs_overlap and not has_overlap:
        found.append(
            f"{first.files[0]} is in a basis of atomic orbitals that overlap, but is solved as if "
            "they did not: give its --overlap"
        )
    found += _spins(args, matrices)
    if first.cell is not None:
        found += _sampling(args, first, tiling) + _count_of_one_cell(args, matrices, tiling)
    return list(dict.fromkeys(found))


def _spins(args: argparse.Namespace, matrices: list[Matrix]) -> list[str]:
    found, g = [], getattr(args, "spin_degeneracy", None)
    spins = {matrix.spin for matrix in matrices}
    if spins in ({1}, {2}) and args.block is None:
        found.append(
            f"{matrices[0].files[0]} holds one of two spins, which gets all the electrons: give "
            "both spins' files, or --block 1 to solve this one alone"
        )
    resolved = [matrix.spin_degeneracy == 1 for matrix in matrices]
    if all(resolved) and g == 2 and not getattr(args, "weights", None):
        found.append(
            "the files resolve spin, but each state is given 2 electrons: leave out "
            "--spin-degeneracy"
        )
    from_dftb = len(args.files) == 2 and all(m.format.startswith("DFTB+") for m in matrices)
    if from_dftb and not all(resolved) and (g == 1 or any(resolved)):
        found.append(
            "DFTB+ writes H / 2 for each spin, and parerg doubles that only in files of one folder "
            "that are named as DFTB+ names them (hamsqr1.dat and hamsqr2.dat): rename them so"
        )
    return found


def _sampling(args: argparse.Namespace, matrix: Matrix, tiling: Tiling) -> list[str]:
    assert matrix.cell is not None
    shares, name = crossing_shares(matrix.cell, matrix.rows.comm), matrix.files[0]
    uncoupled = ["abc"[axis] for axis in range(3) if tiling.shape[axis] > 1 and not shares[axis]]
    if uncoupled:
        return [
            f"nothing in {name} couples the cells along {' and '.join(uncoupled)}, so they are "
            "separate copies: leave that length at 1, or, if the file is from a run at Gamma "
            "alone, write it again with k-points"
        ]
    at_gamma = args.supercell is None and not isinstance(matrix.rows, PeriodicRows)
    if at_gamma and is_small(matrix.rows.n, shares * tiling.periodic):
        return [
            f"{name} holds a small periodic cell, which is solved at Gamma alone: give a "
            "--kmesh or a --supercell, or --supercell 1 if Gamma is what you want"
        ]
    return []


def _count_of_one_cell(
    args: argparse.Namespace, matrices: list[Matrix], tiling: Tiling
) -> list[str]:
    count, cells, first = getattr(args, "electrons", None), tiling.cells, matrices[0]
    if not count or cells == 1:
        return []
    if first.electrons:
        suspect = abs(count * cells / first.electrons - 1) < 0.25
    else:
        g = getattr(args, "spin_degeneracy", None) or first.spin_degeneracy or 2
        filling = count / (g * first.rows.n * len(matrices))
        # A model of a few bands is often a quarter full, but then not with under one a cell.
        suspect = filling * cells <= 1 and filling < (0.25 if count < cells else NEARLY_EMPTY)
    if not suspect:
        return []
    return [
        f"--electrons {count:g} counts for all {cells} cells of the supercell: if that is one "
        f"cell's count, give {count * cells:g}; if not, --filling says so without this warning"
    ]

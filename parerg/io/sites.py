"""The atoms of a result, as its file holds them under `geometry/`. This needs no MPI."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from parerg.models.geometry import Geometry

POSITIONS, ATOM, LATTICE = "geometry/positions", "geometry/atom", "geometry/lattice"


@dataclass(frozen=True, eq=False)
class Sites:
    """A cell's atoms, repeated `shape` times along the rows of `lattice`, as a supercell's are.

    `atom[m]` is the atom that the cell's orbital m belongs to. A single cell needs no lattice.
    """

    positions: np.ndarray
    atom: np.ndarray
    lattice: np.ndarray | None = None
    shape: tuple[int, ...] = (1, 1, 1)
    species: tuple[str, ...] | None = None

    def arrays(self, part: int = 0, parts: int = 1) -> dict[str, np.ndarray]:
        """Return the supercell's arrays, or the `part`-th of `parts` consecutive pieces of them."""

        def piece(each: int) -> tuple[np.ndarray, np.ndarray]:
            total = math.prod(self.shape) * each
            return np.divmod(np.arange(total * part // parts, total * (part + 1) // parts), each)

        cell, orbital = piece(len(self.atom))
        arrays = {ATOM: cell * len(self.positions) + self.atom[orbital]}
        cell, atom = piece(len(self.positions))
        arrays[POSITIONS] = self.positions[atom]
        if self.lattice is not None:
            arrays[POSITIONS] += np.column_stack(np.unravel_index(cell, self.shape)) @ self.lattice
            arrays[LATTICE] = (self.lattice * np.array(self.shape)[:, None])[: 3 * (part == 0)]
        return arrays


def sites_of(geometry: Geometry | None, shape: tuple[int, ...], n: int) -> Sites | None:
    """Return the atoms of a supercell of `shape` with `n` orbitals, if the cell's are known."""
    if geometry is None or geometry.positions is None or geometry.atom is None:
        return None
    cells = math.prod(shape)
    if (geometry.lattice is None and cells > 1) or len(geometry.atom) * cells != n:
        return None
    return Sites(geometry.positions, geometry.atom, geometry.lattice, shape, geometry.species)

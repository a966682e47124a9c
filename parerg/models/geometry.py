"""Where a cell's atoms are."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Geometry:
    """One cell, in angstrom, whole on every rank. What the file does not tell is None.

    The rows of `lattice` are the lattice vectors and those of `positions` the atoms. `atom[m]` is
    the atom, from 0, that the cell's orbital m belongs to.
    """

    lattice: np.ndarray | None = None
    positions: np.ndarray | None = None
    atom: np.ndarray | None = None

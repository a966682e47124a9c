"""Lattices and supercells, built row by row on each rank."""

from parerg.models.cell import Cell, Tiling, supercell
from parerg.models.disorder import with_disorder
from parerg.models.lattices import lattice

__all__ = ["Cell", "Tiling", "lattice", "supercell", "with_disorder"]

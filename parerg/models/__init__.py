"""Lattices and supercells, built row by row on each rank."""

from parerg.models.cell import Cell, Tiling, supercell
from parerg.models.disorder import with_disorder
from parerg.models.lattices import lattice
from parerg.models.periodic import periodic_supercell

__all__ = ["Cell", "Tiling", "lattice", "periodic_supercell", "supercell", "with_disorder"]

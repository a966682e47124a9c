"""Where the sites of the built-in lattices are."""

import numpy as np

from parerg.models.geometry import Geometry
from parerg.models.lattices import LATTICES, parse_model

GRAPHENE_CONSTANT = 2.46  # in angstrom. The other lattices have a spacing of 1.


def cell_geometry(spec: str) -> Geometry:
    """The primitive cell of a model."""
    kind, _ = parse_model(spec)
    lattice, fractions = np.eye(3), np.zeros((1, 3))
    if kind is LATTICES["graphene"]:
        lattice[:2, :2] = GRAPHENE_CONSTANT * np.array([[1, 0], [1 / 2, np.sqrt(3) / 2]])
        fractions = np.array([[0, 0, 0], [1 / 3, 1 / 3, 0]])
    return Geometry(lattice, fractions @ lattice, np.arange(kind.orbitals))

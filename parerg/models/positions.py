"""Where the sites of the built-in lattices are."""

import numpy as np

from parerg.models.geometry import Geometry
from parerg.models.lattices import LATTICES, parse_model

GRAPHENE_CONSTANT = 2.46  # in angstrom. The other lattices have a spacing of 1.


def cell_geometry(spec: str) -> Geometry:
    """Return the primitive cell of the model that `spec` names."""
    kind, _ = parse_model(spec)
    lattice, fractions, species = np.eye(3), np.zeros((1, 3)), None
    if kind is LATTICES["graphene"]:
        lattice[:2, :2] = GRAPHENE_CONSTANT * np.array([[1, 0], [1 / 2, np.sqrt(3) / 2]])
        fractions, species = np.array([[0, 0, 0], [1 / 3, 1 / 3, 0]]), ("C", "C")
    return Geometry(lattice, fractions @ lattice, np.arange(kind.orbitals), species)

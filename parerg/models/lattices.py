"""The built-in lattices with nearest-neighbour hopping."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parerg.errors import InputError
from parerg.linalg.rows import Rows
from parerg.models.cell import Cell, Tiling, parse_shape, supercell
from parerg.models.disorder import with_disorder
from parerg.parallel.runtime import MPI


@dataclass(frozen=True)
class Lattice:
    """A built-in lattice, whose `size` is written as in "LxW".

    Each of its `bonds` is a lattice vector. It joins the first orbital of the home cell to the last
    orbital of the cell at that vector.
    """

    size: str
    orbitals: int
    on_site: float
    hopping: float
    bonds: tuple[tuple[int, int, int], ...]
    units: str | None = None

    def cell(self) -> Cell:
        """Return the on-site energies, and each bond in both directions."""
        bonds, sites = np.array(self.bonds), np.arange(self.orbitals)
        first, last = np.zeros(len(bonds), int), np.full(len(bonds), self.orbitals - 1)
        return Cell(
            self.orbitals,
            np.vstack([np.zeros((self.orbitals, 3), int), bonds, -bonds]),
            np.concatenate([sites, first, last]),
            np.concatenate([sites, last, first]),
            np.repeat([self.on_site, self.hopping], [self.orbitals, 2 * len(bonds)]),
        )


LATTICES = {
    "chain": Lattice("N", 1, 2.0, -1.0, ((1, 0, 0),)),
    "square": Lattice("LxW", 1, 2.0, -1.0, ((1, 0, 0), (0, 1, 0))),
    "cubic": Lattice("LxWxH", 1, 2.0, -1.0, ((1, 0, 0), (0, 1, 0), (0, 0, 1))),
    # Both primitive vectors run along zigzag chains, so every open edge is a zigzag edge.
    "graphene": Lattice("LxW", 2, 0.0, -2.7, ((0, 0, 0), (-1, 0, 0), (0, -1, 0)), "eV"),
}


def parse_model(spec: str) -> tuple[Lattice, tuple[int, ...]]:
    """Return the lattice that `spec` names, and its lengths."""
    name, _, size = (part.strip() for part in spec.lower().partition(":"))
    if name not in LATTICES:
        known = ", ".join(f"{name}:{kind.size}" for name, kind in LATTICES.items())
        raise InputError(f"unknown model {spec!r}: choose from {known}")
    kind = LATTICES[name]
    shape = parse_shape(size) if size else ()
    if len(shape) != len(kind.size.split("x")):
        raise InputError(f"the model {spec!r} must have the form {name}:{kind.size}")
    return kind, shape


def lattice(
    spec: str,
    comm: MPI.Comm,
    periodic: bool | Sequence[bool] = False,
    disorder: float = 0.0,
    seed: int = 0,
) -> Rows:
    """Return the Hamiltonian of `chain:N`, `square:LxW`, `cubic:LxWxH` or `graphene:LxW`.

    `periodic` is one flag, or one for each direction: `(True, False)` makes graphene a zigzag
    ribbon. Sites are numbered with the first direction slowest. `disorder` is the full width of
    uniform on-site noise.

    For example, `lattice("square:32x32", comm, periodic=True, disorder=1.0)`.
    """
    kind, tiling = tiling_of(spec, periodic)
    return with_disorder(supercell(kind.cell(), tiling, comm), disorder, seed)


def tiling_of(spec: str, periodic: bool | Sequence[bool]) -> tuple[Lattice, Tiling]:
    """Return the lattice that `spec` names, and how its cell is repeated."""
    kind, shape = parse_model(spec)
    closed = np.broadcast_to(periodic, 3) if np.ndim(periodic) == 0 else np.asarray(periodic)
    if len(closed) < len(shape):
        raise InputError(f"the model {spec!r} needs {len(shape)} periodic flags, or a single one")
    flags = tuple(axis < len(shape) and bool(closed[axis]) for axis in range(3))
    return kind, Tiling((*shape, 1, 1)[:3], flags)

"""The lattice and the atoms of a problem, as its checkpoint holds them under `geometry`."""

import numpy as np

from parerg.methods.contract import State, Stored, once
from parerg.models.geometry import Geometry
from parerg.parallel.runtime import MPI


def atoms_to_state(
    lattice: np.ndarray | None, cell: Geometry | None, repeats: tuple[int, ...], comm: MPI.Comm
) -> State:
    """Return the state of a supercell's `lattice`, and of the `cell` that it `repeats`."""
    cell = cell or Geometry()
    names, species = np.unique(cell.species or (), return_inverse=True)
    found = {
        "supercell": lattice,
        "lattice": cell.lattice,
        "positions": cell.positions,
        "atom": cell.atom,
        "spin": cell.spin,
        "species": species if cell.species else None,
    }
    arrays = {name: array for name, array in found.items() if array is not None}
    meta = {"repeats": list(map(int, repeats)), "names": names.tolist(), "arrays": list(arrays)}
    return State({"geometry": meta}, {f"geometry/{k}": once(a, comm) for k, a in arrays.items()})


def atoms_from_state(stored: Stored) -> tuple[np.ndarray | None, Geometry | None, tuple[int, ...]]:
    """Return the three arguments of `atoms_to_state`.

    The first releases kept no atoms, and had the lattice of a band structure in its provenance.
    """
    if (meta := stored.meta.get("geometry")) is None:
        lattice = stored.meta["provenance"].get("lattice")
        return None if lattice is None else np.array(lattice), None, (1, 1, 1)
    arrays = {name: stored.read(f"geometry/{name}") for name in meta["arrays"]}
    lattice, species = arrays.pop("supercell", None), arrays.get("species")
    cell = Geometry(
        lattice=arrays.get("lattice"),
        positions=arrays.get("positions"),
        atom=arrays.get("atom"),
        species=None if species is None else tuple(meta["names"][k] for k in species),
        spin=arrays.get("spin"),
    )
    return lattice, cell if arrays else None, tuple(meta["repeats"])

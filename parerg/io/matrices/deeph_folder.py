"""What lies beside the matrices of DeepH and DeePTB: info.json, and the files of the atoms."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.files import side_text
from parerg.io.matrices.numbers import parse
from parerg.io.structures import read_structure
from parerg.models.geometry import Geometry, symbols

# The tables of the lattice vectors, the positions and the atomic numbers.
_DEEPH = ("lat.dat", "site_positions.dat", "element.dat")
_DEEPTB = ("cell.dat", "positions.dat", "atomic_numbers.dat")
SIDE_FILES = ("info.json", "POSCAR", *_DEEPH, *_DEEPTB)


def info(folder: Path) -> dict[str, Any]:
    """Return what info.json tells, with None for what it does not.

    The keys are `spinful`, `orthogonal`, the `electrons` of a cell, and whether DeePTB's positions
    are `fractional`.
    """
    path, stored = folder / "info.json", {}
    if path.is_file():
        text = side_text(path)
        try:
            stored = dict(json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path}: it is not a JSON object ({str(error)[:80]})") from None
    count = stored.get("occupation")
    if count is not None and not (type(count) in (int, float) and 0 <= count < 2**53):
        raise InputError(f"{path}: occupation cannot be {count!r:.40}")
    return {
        "spinful": stored.get("spinful", stored.get("isspinful")),
        "orthogonal": stored.get("orthogonal_basis", stored.get("isorthogonal")),
        "electrons": count or None,
        "fractional": stored.get("pos_type") == "frac",
    }


def geometry(folder: Path, atom: np.ndarray, fractional: bool) -> Geometry:
    """Return the atoms that the orbitals belong to, or a warning if their files cannot be used."""
    choices = ("POSCAR",), _DEEPH, _DEEPTB
    names = next((x for x in choices if all((folder / name).is_file() for name in x[:2])), None)
    if names is None:
        return Geometry(atom=atom)
    try:
        if len(names) == 1:
            found = read_structure(folder / names[0])
        else:
            found = _from_tables(folder, names, fractional)
        assert found.positions is not None
        if len(found.positions) == len(found.species or found.positions) == atom[-1] + 1:
            return replace(found, atom=atom)
    except ValueError:
        pass
    named = " or ".join(str(folder / name) for name in names[:2])
    warning = f"{named} does not give the matrix's atoms, so it was left aside: mend or remove it"
    return Geometry(atom=atom, warnings=(warning,))


def _from_tables(folder: Path, names: tuple[str, ...], fractional: bool) -> Geometry:
    """Read the three tables. DeepH has a vector in each column, and DeePTB one in each row."""
    vectors, sites = (parse(side_text(folder / name)).values for name in names[:2])
    lattice, positions = vectors.reshape(3, 3), sites.reshape(-1, 3)
    if names == _DEEPH:
        lattice, positions = lattice.T, sites.reshape(3, -1).T
    elements = folder / names[2]
    species = symbols(parse(side_text(elements)).values) if elements.is_file() else None
    return Geometry(lattice, positions @ lattice if fractional else positions, species=species)

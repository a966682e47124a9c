"""What lies beside DeepH's matrices: info.json, and the atoms in POSCAR or in two tables."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.files import naming, reading_errors
from parerg.io.matrices.numbers import parse
from parerg.models.geometry import Geometry

SIDE_FILES = ("info.json", "POSCAR", "lat.dat", "site_positions.dat")
_MAX_BYTES = 2**28


def info(folder: Path) -> dict[str, Any]:
    """`spinful`, `orthogonal` and the `electrons` of a cell, each None if it is not told."""
    path, stored = folder / "info.json", {}
    if path.is_file():
        with naming(path):
            try:
                stored = dict(json.loads(_text(path)))
            except (ValueError, TypeError, RecursionError) as error:
                raise InputError(f"it is not a JSON object ({str(error)[:80]})") from None
    count = stored.get("occupation")
    if count is not None and not (type(count) in (int, float) and 0 <= count < 2**53):
        raise InputError(f"{path}: occupation cannot be {count!r:.40}")
    return {
        "spinful": stored.get("spinful", stored.get("isspinful")),
        "orthogonal": stored.get("orthogonal_basis", stored.get("isorthogonal")),
        "electrons": count or None,
    }


def geometry(folder: Path, atom: np.ndarray) -> tuple[Geometry, tuple[str, ...]]:
    """The atoms that the orbitals belong to, and a warning if their files cannot be used."""
    poscar, vectors, sites = (folder / name for name in SIDE_FILES[1:])
    try:
        if poscar.is_file():
            lattice, positions = _poscar(_text(poscar).splitlines())
        elif vectors.is_file() and sites.is_file():  # Both have a vector in each column.
            lattice = parse(_text(vectors)).values.reshape(3, 3).T
            positions = parse(_text(sites)).values.reshape(3, -1).T
        else:
            return Geometry(atom=atom), ()
        if len(positions) == atom[-1] + 1:
            return Geometry(lattice, positions, atom), ()
    except (ValueError, IndexError):
        pass
    named = poscar if poscar.is_file() else f"{vectors} or {sites}"
    warning = f"{named} does not give the matrix's atoms, so it was left aside: mend or remove it"
    return Geometry(atom=atom), (warning,)


def _text(path: Path) -> str:
    with reading_errors(), path.open("rb") as stream:
        return stream.read(_MAX_BYTES).decode("utf-8-sig", errors="replace")


def _poscar(lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The lattice vectors and the positions. A negative scale is the cell's volume."""

    def vectors(rows: list[str]) -> np.ndarray:
        return parse("\n".join(" ".join(row.split()[:3]) for row in rows)).values.reshape(-1, 3)

    scale, lattice = parse(lines[1]).values, vectors(lines[2:5]).reshape(3, 3)
    if scale[0] < 0:
        scale = np.cbrt(-scale / abs(np.linalg.det(lattice)))
    at = 5 if lines[5].split()[0].isdecimal() else 6  # The line of species is optional.
    atoms = int(parse(lines[at]).values.sum())
    at += 2 if lines[at + 1].strip()[0] in "sS" else 1  # Selective dynamics
    positions = vectors(lines[at + 1 : at + 1 + atoms])
    is_cartesian = lines[at].strip()[0] in "cCkK"
    return scale * lattice, scale * (positions if is_cartesian else positions @ lattice)

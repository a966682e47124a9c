"""Joins the atoms of a structure file to the orbitals of H. No MPI."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.structures import read_structure
from parerg.models.geometry import Geometry

# Structure files are often printed with four decimals, so smaller differences mean nothing.
SAME_LATTICE = 1e-3  # angstrom


def completed(
    known: Geometry | None,
    path: str | Path | None,
    n_cell: int,
    orbitals: dict[str, int] | None = None,
    cells: int = 1,
) -> Geometry | None:
    """Return the geometry of a cell of `n_cell` orbitals, from the structure file at `path`.

    What that file does not tell is taken from what is `known` from H's file. `orbitals` has the
    count of each species, and `cells` is the number of cells in the supercell. If the orbitals
    cannot be assigned to the atoms, a file with a lattice still gives that, with a warning.
    """
    if path is None:
        return known
    known, found = known or Geometry(), read_structure(path)
    assert found.positions is not None
    found = replace(found, spin=known.spin)
    if found.lattice is None:
        found = replace(found, lattice=known.lattice)
    elif known.lattice is not None and abs(found.lattice - known.lattice).max() > SAME_LATTICE:
        warning = f"the lattice of {path} differs from that in H's file, and is taken in its place"
        found = replace(found, warnings=(*found.warnings, warning))
    if found.lattice is None and cells > 1:
        raise InputError(
            f'{path} must give the cell, as Lattice="ax ay az bx by bz cx cy cz" on its second '
            "line, to be repeated in a supercell"
        )
    try:
        return _with_orbitals(found, known, n_cell, orbitals)
    except InputError as error:
        if orbitals or found.lattice is None:
            raise
        warning = f"only the lattice of {path} is used: {error}"
        return replace(known, lattice=found.lattice, warnings=(*found.warnings, warning))


def _with_orbitals(
    found: Geometry, known: Geometry, n_cell: int, orbitals: dict[str, int] | None
) -> Geometry:
    assert found.positions is not None
    species = found.species or ("X",) * len(found.positions)
    # Wannier90 lists the centre of each orbital as an X, and the real atoms after them.
    if not orbitals and len(species) > n_cell == species[:n_cell].count("X") == species.count("X"):
        centres = found.positions[:n_cell]
        return replace(found, positions=centres, atom=np.arange(n_cell), species=None)
    if not orbitals and known.atom is not None and known.atom.max() + 1 == len(species):
        return replace(found, atom=known.atom, species=found.species or known.species)
    return replace(found, atom=orbital_atoms(species, n_cell, orbitals))


def orbital_atoms(
    species: Sequence[str], orbitals: int, given: dict[str, int] | None
) -> np.ndarray:
    """Return the atom of each of so many orbitals, which are listed atom by atom.

    `given` has the orbitals of each species. Without it they are known only if all atoms are of one
    species, or have one orbital each.
    """
    census = Counter(species)
    formula = ", ".join(f"{count} {name}" for name, count in list(census.items())[:12])
    given = given and {name.capitalize(): count for name, count in given.items()}
    if given is None:
        if orbitals < len(species) or (len(census) == 1 and orbitals % len(species)):
            raise InputError(f"the geometry's atoms ({formula}) cannot have {orbitals} orbitals")
        if len(census) > 1 and orbitals > len(species):
            example = ",".join(f"{name}=N" for name in list(census)[:12])
            raise InputError(
                f"say how the geometry's atoms ({formula}) share the {orbitals} orbitals: "
                f"give --orbitals {example}"
            )
        given = dict.fromkeys(census, orbitals // len(species))
    if missing := [name for name in census if name not in given]:
        raise InputError(f"--orbitals lacks the species {', '.join(missing[:12])}")
    total = sum(given[name] * count for name, count in census.items())
    if total != orbitals:
        raise InputError(
            f"by --orbitals the geometry's atoms ({formula}) have {total} orbitals, but H has "
            f"{orbitals}"
        )
    return np.repeat(np.arange(len(species)), [given[name] for name in species])

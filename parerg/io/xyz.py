"""Atoms from an XYZ file, plain or extended, and the orbitals that belong to them. No MPI."""

from __future__ import annotations

import codecs
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parerg.errors import InputError

MOST_BYTES = 2**31  # some 30 million atoms
_LATTICE = re.compile(r"""\blattice\s*=\s*["']([^"']*)["']""", re.IGNORECASE)
_PROPERTIES = re.compile(r"""\bproperties\s*=\s*["']?([^\s"']+)""", re.IGNORECASE)
_SPELLINGS = str.maketrans("dD\N{MINUS SIGN}", "ee-")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


class Atoms(NamedTuple):
    """In angstrom. Only an extended file has a `lattice`."""

    species: list[str]
    positions: np.ndarray
    lattice: np.ndarray | None


def read_xyz(path: str | Path) -> Atoms:
    """The atoms of a file with one frame. Raises `InputError`."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MOST_BYTES + 1)
        if len(raw) > MOST_BYTES:
            raise InputError(f"it is larger than the limit of {MOST_BYTES:,} bytes")
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        return _parse(re.split(r"\r\n|\r|\n", text.replace("\x1a", "").lstrip("\ufeff")))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(lines: list[str]) -> Atoms:
    start = next((at for at, line in enumerate(lines) if line.strip()), 0)
    if not re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", lines[start]):
        raise InputError("it is not an XYZ file, whose first line is the number of atoms")
    count, comment = int(lines[start]), "".join(lines[start + 1 : start + 2])
    rows = [
        (at, line.split()) for at, line in enumerate(lines, 1) if at > start + 2 and line.strip()
    ]
    if len(rows) != count:
        advice = ": keep one frame" if len(rows) > count + 1 else ""
        raise InputError(f"it announces {count} atoms, but has {len(rows)} lines of them{advice}")
    name, first = _columns(comment)
    positions = np.empty((count, 3))
    for atom, (at, words) in enumerate(rows):
        if len(words) < max(first + 3, name + 1) or len(words) != len(rows[0][1]):
            raise InputError(
                f"line {at}: an atom has a species and three coordinates, with blanks between "
                "them, and as many columns as the first atom"
            )
        positions[atom] = _numbers(words[first : first + 3], at)
    lattice = None
    if found := _LATTICE.search(comment):
        if len(found[1].split()) != 9:
            raise InputError(f"line {start + 2}: the Lattice must have nine numbers")
        lattice = np.reshape(_numbers(found[1].split(), start + 2), (3, 3))
    return Atoms([words[name].capitalize() for _, words in rows], positions, lattice)


def _columns(comment: str) -> tuple[int, int]:
    """The columns of the species and of x. Properties=name:type:width:... may move them."""
    found = _PROPERTIES.search(comment)
    fields = (found[1] if found else "species:S:1:pos:R:3").lower().split(":")
    if len(fields) % 3 == 0 and all(re.fullmatch("[0-9]{1,4}", width) for width in fields[2::3]):
        starts = np.cumsum([0, *map(int, fields[2::3])]).tolist()
        column = dict(zip(fields[::3], starts, strict=False))
        if "pos" in column and (name := column.get("species", column.get("z"))) is not None:
            return name, column["pos"]
    raise InputError("its Properties must name the species and pos, as in species:S:1:pos:R:3")


def _numbers(words: list[str], line: int) -> list[float]:
    values = []
    for word in words:
        plain = word.translate(_SPELLINGS)
        values.append(float(plain) if _NUMBER.fullmatch(plain) else math.nan)
        if not abs(values[-1]) < 1e30:
            raise InputError(f"line {line}: {word[:40]!r} is not a coordinate")
    return values


def orbital_atoms(species: list[str], orbitals: int, given: dict[str, int] | None) -> np.ndarray:
    """The atom of each of so many orbitals, which are listed atom by atom.

    `given` has the orbitals of each species. Without it they are known only if all atoms are of one
    species, or have one orbital each.
    """
    census = Counter(species)
    formula = ", ".join(f"{count} {name}" for name, count in list(census.items())[:12])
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

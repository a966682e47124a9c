"""Atoms from the lines of an XYZ file, plain or extended. No MPI."""

from __future__ import annotations

import math
import re

import numpy as np

from parerg.errors import InputError
from parerg.models.geometry import Geometry

_LATTICE = re.compile(r"""\blattice["']?\s*=\s*(["'][^"']*|\{[^}]*|\[[^=]*\]|\S*)""", re.IGNORECASE)
# Other programs put a cell into the comment in ways of their own, such as CELL(abcABC): 5 5 5.
_OTHER_CELL = re.compile(r"(cell|lattice|box)\S{0,20}([^\w.]{1,9}[0-9][0-9.]*){3}", re.IGNORECASE)
_VECTOR = re.compile(r"tv|vec[123]", re.IGNORECASE)  # Gaussian's and ASE's lines of the lattice
_PROPERTIES = re.compile(r"""\bproperties\s*=\s*["']?([^\s"']+)""", re.IGNORECASE)
_SPELLINGS = str.maketrans("dD\N{MINUS SIGN}", "ee-")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


def parse_xyz(lines: list[str]) -> Geometry:
    """Return the atoms of one frame, in angstrom, and the lattice if the file gives one."""
    start = next((at for at, line in enumerate(lines) if line.strip()), 0)
    if not re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", lines[start]):
        raise InputError("it is not an XYZ file, whose first line is the number of atoms")
    count, comment = int(lines[start]), "".join(lines[start + 1 : start + 2])
    listed = [
        (at, line.split()) for at, line in enumerate(lines, 1) if at > start + 2 and line.strip()
    ]
    rows = [row for row in listed if not _VECTOR.fullmatch(row[1][0])]
    if count not in (len(rows), len(listed)) or not rows:
        advice = ": keep one frame" if len(rows) > count + 1 else ""
        raise InputError(f"it announces {count} atoms, but has {len(rows)} lines of them{advice}")
    name, first = _columns(comment)
    positions = np.empty((len(rows), 3))
    for atom, (at, words) in enumerate(rows):
        if len(words) < max(first + 3, name + 1) or len(words) != len(rows[0][1]):
            raise InputError(
                f"line {at}: an atom has a species and three coordinates, with blanks between "
                "them, and as many columns as the first atom"
            )
        positions[atom] = coordinates(words[first : first + 3], at)
    lattice = _lattice(comment, start + 2, [row for row in listed if _VECTOR.fullmatch(row[1][0])])
    species = tuple(words[name].capitalize() for _, words in rows)
    is_ignored = lattice is None and bool(_OTHER_CELL.search(comment))
    warning = 'the cell on its second line is not read: write it as Lattice="ax ay az bx ... cz"'
    return Geometry(lattice, positions, None, species, warnings=(warning,) * is_ignored)


def _lattice(comment: str, line: int, vectors: list[tuple[int, list[str]]]) -> np.ndarray | None:
    """Return the comment's Lattice, in quotes, braces or brackets, or else the lines of vectors."""
    if found := _LATTICE.search(comment):
        words = re.sub(r"""["'{\[\]]|,(?![0-9]+\s)""", " ", found[1]).split()
    elif vectors:
        line, words = vectors[0][0], [word for _, row in vectors for word in row[1:]]
    else:
        return None
    if len(words) != 9:
        raise InputError(f"line {line}: the Lattice must have nine numbers")
    return np.reshape(coordinates(words, line), (3, 3))


def _columns(comment: str) -> tuple[int, int]:
    """Return the columns of the species and of x. Properties=name:type:width:... may move them."""
    found = _PROPERTIES.search(comment)
    fields = (found[1] if found else "species:S:1:pos:R:3").lower().split(":")
    if len(fields) % 3 == 0 and all(re.fullmatch("[0-9]{1,4}", width) for width in fields[2::3]):
        starts = np.cumsum([0, *map(int, fields[2::3])]).tolist()
        column = dict(zip(fields[::3], starts, strict=False))
        if "pos" in column and (name := column.get("species", column.get("z"))) is not None:
            return name, column["pos"]
    raise InputError("its Properties must name the species and pos, as in species:S:1:pos:R:3")


def coordinates(words: list[str], line: int) -> list[float]:
    """Return the numbers that these words of a line spell, as C or Fortran prints them."""
    values = []
    for word in words:
        plain = word.translate(_SPELLINGS)
        values.append(float(plain) if _NUMBER.fullmatch(plain) else math.nan)
        if not abs(values[-1]) < 1e30:
            raise InputError(f"line {line}: {word[:40]!r} is not a coordinate")
    return values

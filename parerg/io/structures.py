"""Reads the atoms in a structure file, whose format is recognised from its content. No MPI.

ASE reads CIF and XV. It has no reader for ABACUS's STRU or for Wannier90's files. POSCAR and
geometry.in are read here too, since they come with the matrices of DeepH and FHI-aims, for which
ASE need not be installed.
"""

from __future__ import annotations

import codecs
import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.xyz import coordinates, parse_xyz
from parerg.models.geometry import BOHR, Geometry, symbols

MOST_BYTES = 2**31  # some 30 million atoms
KNOWN = "XYZ, POSCAR, CIF, SIESTA's XV, ABACUS's STRU or FHI-aims' geometry.in"
_COMMENT = re.compile(r"(#|!|//).*")
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?\.?[0-9]")


def read_structure(path: str | Path) -> Geometry:
    """Return the positions in a file, with its species and lattice if it has them."""
    path = Path(path)
    lines = _lines(path)
    try:
        with np.errstate(all="ignore"):
            found = _parse(lines)
        if found.positions is None or not len(found.positions):
            raise InputError("it lists no atoms")
        if not all(np.isfinite(x).all() for x in (found.lattice, found.positions) if x is not None):
            raise InputError("its lattice or its positions are not finite")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    win = path.with_name(path.name.removesuffix("_centres.xyz") + ".win")
    if found.lattice is None and path.name.endswith("_centres.xyz") and win.is_file():
        found = replace(found, lattice=win_lattice(win))
    return replace(found, warnings=tuple(f"{path}: {warning}" for warning in found.warnings))


def _lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {MOST_BYTES:,} bytes")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return re.split(r"\r\n|\r|\n", text.replace("\x1a", "").lstrip("\ufeff"))


def _parse(lines: list[str]) -> Geometry:
    head = _Rows(lines[:1000]).rows
    if not head:
        raise InputError("it is empty, or begins with nothing but comments")
    firsts = {words[0].lower() for _, words in head}
    if "_cell_length_a" in firsts:
        return _through_ase(lines, "CIF")
    if firsts & {"atomic_species", "atomic_positions"}:
        return _stru(_Rows(lines))
    if _widths(head[:4]) == [6, 6, 6, 1]:
        return _through_ase(lines, "XV")
    # A POSCAR's first line is a title, which may be blank, or a number as in an XYZ file.
    for title in (1, head[0][0]):
        below = _Rows(lines[: title + 20], title).rows
        if _widths(below[:4]) in ([1, 3, 3, 3], [3, 3, 3, 3]):
            return _poscar(_Rows(lines, title))
    if len(head[0][1]) == 1 and head[0][1][0].isdecimal():
        return parse_xyz(lines)
    if firsts & {"atom", "atom_frac"}:
        return _aims(_Rows(lines))
    raise InputError(
        "it is not an XYZ file, whose first line is the number of atoms, and has no other known "
        f"format: give {KNOWN}"
    )


def _widths(rows: list[tuple[int, list[str]]]) -> list[int]:
    """Return how many numbers each row begins with."""
    return [[*(bool(_NUMERIC.match(w)) for w in words), False].index(False) for _, words in rows]


class _Rows:
    """The words of each line that has any outside comments, with the line's number."""

    def __init__(self, lines: list[str], skip: int = 0) -> None:
        split = (_COMMENT.sub("", line).split() for line in lines[skip:])
        self.rows = [(line, words) for line, words in enumerate(split, skip + 1) if words]
        self.at = self.line = 0

    def words(self, wanted: str) -> list[str]:
        """Take the next row. `wanted` is what an early end of the file leaves missing."""
        if self.at == len(self.rows):
            raise InputError(f"the file ends before {wanted}")
        self.line, words = self.rows[self.at]
        self.at += 1
        return words

    def numbers(self, count: int, wanted: str, skip: int = 0) -> list[float]:
        """Take the next row, and return `count` numbers that follow its first `skip` words."""
        words = self.words(wanted)[skip : skip + count]
        if len(words) < count:
            raise InputError(f"line {self.line}: expected {count} numbers for {wanted}")
        return coordinates(words, self.line)

    def vectors(self, count: int, wanted: str) -> np.ndarray:
        """Take `count` rows that each begin with three numbers."""
        return np.reshape([self.numbers(3, wanted) for _ in range(count)], (-1, 3))

    def count(self, word: str) -> int:
        """Return the number of atoms that a word of the last row gives."""
        if not re.fullmatch("[0-9]{1,9}", word):
            raise InputError(f"line {self.line}: {word[:40]!r} is not a number of atoms")
        return int(word)

    def find(self, keyword: str) -> bool:
        """Go to the row after the one that begins with `keyword`, if there is one."""
        firsts = [words[0].upper() for _, words in self.rows]
        self.at = firsts.index(keyword) + 1 if keyword in firsts else len(firsts)
        return keyword in firsts


def _poscar(rows: _Rows) -> Geometry:
    """Read VASP's POSCAR below its title. A negative scale is the cell's volume."""
    scale = np.array(rows.numbers(_widths(rows.rows[:1])[0], "the scale"))
    lattice = rows.vectors(3, "a lattice vector")
    if scale[0] < 0:
        scale = np.cbrt(-scale / abs(np.linalg.det(lattice)))
    names, words = None, rows.words("the species")
    if not words[0][0].isdecimal():  # VASP 4 has no line of species.
        # VASP 6 appends the pseudopotential's name and hash, as in Fe_pv/1a2b3c.
        names = [re.split("[_/]", word)[0].capitalize() for word in words]
        words = rows.words("the numbers of atoms")
    counts = [rows.count(word) for word in words[: max(_widths([(0, words)])[0], 1)]]
    if names is not None and len(names) != len(counts):
        raise InputError(f"line {rows.line}: {len(counts)} counts follow {len(names)} species")
    mode = rows.words("the word Direct or Cartesian")[0].lower()
    if mode[0] == "s":  # Selective dynamics
        mode = rows.words("the word Direct or Cartesian")[0].lower()
    positions = rows.vectors(sum(counts), "an atom's position")
    positions = positions if mode[0] in "ck" else positions @ lattice
    species = None if names is None else tuple(np.repeat(names, counts).tolist())
    return Geometry(scale * lattice, scale * positions, species=species)


def _stru(rows: _Rows) -> Geometry:
    """Read ABACUS's STRU, whose lengths are multiples of a lattice constant in bohr."""
    rows.find("LATTICE_CONSTANT")
    constant = BOHR * rows.numbers(1, "ABACUS's LATTICE_CONSTANT")[0]
    if not rows.find("LATTICE_VECTORS"):
        raise InputError("it has no LATTICE_VECTORS: write them out in place of INPUT's latname")
    lattice = constant * rows.vectors(3, "a lattice vector")
    rows.find("ATOMIC_POSITIONS")
    mode = rows.words("the ATOMIC_POSITIONS")[0]
    units = {"cartesian": constant, "cartesian_au": BOHR, "cartesian_angstrom": 1.0}
    bases = {"direct": lattice} | {name: unit * np.eye(3) for name, unit in units.items()}
    if mode.lower() not in bases:
        raise InputError(f"line {rows.line}: {mode[:40]!r} is none of {', '.join(bases)}")
    species: list[str] = []
    positions = [np.empty((0, 3))]
    while rows.at < len(rows.rows):
        name = rows.words("a species")[0]
        if re.fullmatch("[A-Z]+_[A-Z_]{4,}", name):  # another section
            break
        rows.words("the magnetisation")
        count = rows.count(rows.words("the number of atoms")[0])
        positions.append(rows.vectors(count, "an atom's position") @ bases[mode.lower()])
        species += [name.capitalize()] * count
    return Geometry(lattice, np.vstack(positions), species=tuple(species))


def _aims(rows: _Rows) -> Geometry:
    """Read FHI-aims' geometry.in. An `empty` site has orbitals, and so counts as an atom."""
    vectors, positions, is_fraction, species = [], [], [], []
    for at, (line, words) in enumerate(rows.rows):
        rows.at, keyword = at, words[0].lower()
        if keyword == "lattice_vector":
            vectors.append(rows.numbers(3, "a lattice vector", skip=1))
        elif keyword in ("atom", "atom_frac", "empty"):
            positions.append(rows.numbers(3, "an atom's position", skip=1))
            if len(words) < 5:
                raise InputError(f"line {line}: the atom has no species")
            is_fraction.append(keyword == "atom_frac")
            species.append(words[4].capitalize())
    if len(vectors) != 3 and (vectors or any(is_fraction)):
        raise InputError(f"it has {len(vectors)} lines of lattice_vector, and needs 3")
    lattice, xyz = np.array(vectors) if vectors else None, np.array(positions)
    if lattice is not None:
        xyz[is_fraction] = xyz[is_fraction] @ lattice
    return Geometry(lattice, xyz, species=tuple(species))


def win_lattice(path: Path) -> np.ndarray | None:
    """Return the lattice in Wannier90's input, if it has the block unit_cell_cart."""
    rows = _Rows(_lines(path))
    titles = [re.sub("[:=]", "", "".join(words)).lower() for _, words in rows.rows]
    if "beginunit_cell_cart" not in titles:
        return None
    rows.at = titles.index("beginunit_cell_cart") + 1
    unit = "".join(titles[rows.at : rows.at + 1])
    rows.at += unit.startswith(("bohr", "ang"))
    try:
        return (BOHR if unit.startswith("bohr") else 1) * rows.vectors(3, "a lattice vector")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _through_ase(lines: list[str], name: str) -> Geometry:
    """Read an XV file, or a CIF, which may leave out the atoms that its symmetry generates."""
    try:
        from ase.io.cif import read_cif
        from ase.io.siesta import read_siesta_xv
    except ImportError:
        raise InputError(f"reading {name} files needs ASE: pip install 'ase>=3.23'") from None
    text = io.StringIO("\n".join(filter(str.strip, lines)))
    try:
        with warnings.catch_warnings(action="ignore"):
            if name == "CIF":
                atoms, *others = read_cif(text, slice(None), store_tags=True)
            else:
                atoms, others = read_siesta_xv(text), []
    except Exception as error:  # ASE raises many kinds for a damaged file.
        raise InputError(f"ASE cannot read it as {name} ({str(error)[:80]!r})") from None
    if others:
        raise InputError(f"it holds {len(others) + 1} structures: keep one")
    listed = np.size(atoms.info.get("_atom_site_fract_x", atoms.numbers))
    warning = (
        f"its symmetry makes {len(atoms)} atoms of the {listed} that it lists, and they are "
        "assumed to be in the order of H's rows: to be sure, list every atom, or give a POSCAR"
    )
    lattice, species = np.array(atoms.cell), symbols(atoms.numbers)
    cautions = (warning,) * (listed != len(atoms))
    return Geometry(lattice, atoms.positions, species=species, warnings=cautions)

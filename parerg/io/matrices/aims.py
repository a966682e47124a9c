"""FHI-aims' real-space matrices, as `output_rs_matrices plain` writes them.

rs_indices.out has the pattern. rs_hamiltonian.out and rs_overlap.out have a value on each line.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import check_square, periodic_rows
from parerg.io.matrices.files import File, naming, side_text
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import parse
from parerg.io.matrices.text import Text, array_among, cut_off, head_contents
from parerg.io.structures import read_structure
from parerg.models.cell import MAX_SHIFT, Cell, Tiling
from parerg.models.geometry import Geometry
from parerg.models.limits import MAX_DIMENSION, MAX_ENTRIES
from parerg.parallel.comm import collective_errors, offsets, on_root, own_range

NAME = "FHI-aims rs"
IN_FOLDER = re.compile(r"rs_hamiltonian(_up|_dn)?\.out")
_FILE_NAME = re.compile(r"rs_(hamiltonian(_up|_dn)?|overlap)")
_SECTION = re.compile(r"cell_index|(column_)?index_hamiltonian(\([12],:,:\))?", re.IGNORECASE)
_SIZES = {"entries": MAX_ENTRIES, "cells": 10**6, "orbitals": MAX_DIMENSION}


def recognises(head: bytes) -> bool:
    """Return whether this is the file of indices. The files of values have no header."""
    return next(head_contents(head), "").lower().startswith("n_hamiltonian_matrix_size")


def is_named(file: File) -> bool:
    """Return whether the file has the name of one of FHI-aims' files of values."""
    return bool(_FILE_NAME.search(file.path.name))


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell, in Hartree. The file's name tells which matrix and spin it is."""
    comm, name = file.comm, _FILE_NAME.search(file.path.name)
    if name is None or recognises(file.head):
        raise InputError("it has only FHI-aims' indices: name its folder, or rs_hamiltonian.out")
    if not (indices := file.sibling(name[0], "rs_indices")):
        raise InputError("FHI-aims' rs_indices.out, which has its pattern, is not beside it")
    with naming(indices):
        lower, entries, start = _pattern(File.at(indices, comm))
    with Text(file) as text:
        pieces = [(x.start, x.values) for x in text.body(entries, lambda x: x.expect(1, "a value"))]
    if text.count < entries:
        raise InputError(f"it has {text.count:,} values, but {indices.name} announces {entries:,}")
    values = array_among(pieces, 0, float, comm)(start, start + len(lower.row))
    lower = replace(lower, value=values)
    # The diagonal is stored for both R and -R, and the rest only where column < row.
    cell = Cell.joined(lower.orbitals, [lower, lower.select(lower.column < lower.row).reversed()])
    matrix = Matrix(periodic_rows(cell, tiling, comm), NAME, files=(indices,), cell=cell)
    if name[1] == "overlap":
        return [matrix]
    geometry = on_root(comm, lambda: _geometry(file.path.parent, cell.orbitals))
    return [
        replace(
            matrix,
            units="Hartree",
            spin_degeneracy=1 if name[2] else None,
            spin={"_up": 1, "_dn": 2}.get(name[2]),
            needs_overlap=True,
            overlap_file=file.sibling(name[0], "rs_overlap"),
            files=(indices, *file.beside("geometry.in", "basis-indices.out")),
            geometry=replace(geometry, warnings=()),
            warnings=geometry.warnings,
        )
    ]


def _pattern(file: File) -> tuple[Cell, int, int]:
    """Return this rank's consecutive entries, the number of all, and the index of its first.

    After the sizes come the cells, then the first and the last entry of each row of each cell, and
    each entry's column. All count from 1, and the last cell and the last entry are dummies.
    """
    comm = file.comm

    def sizes() -> list[int]:
        found = []
        for name, most in _SIZES.items():
            numbers = parse(text.next_content(f"the {name}").rpartition(":")[2], text.line)
            if len(numbers.values) != 1:
                raise InputError(f"line {text.line}: expected a label and the number of {name}")
            found.append(numbers.integer(0, 1, most, f"number of {name}"))
        return found

    with Text(file, lambda piece: _SECTION.sub("", piece) if "_" in piece else piece) as text:
        entries, cells, n = on_root(comm, sizes)
        total = cells * (3 + 2 * n) + entries
        text.require(total, f"{entries:,} entries in {cells:,} cells")
        check_square(n, n, entries, comm)
        pieces = []
        for numbers in text.body(total, lambda _: None):
            with collective_errors(comm):
                numbers.whole(slice(None), -MAX_ENTRIES, MAX_ENTRIES, "number")
            pieces.append((numbers.start, numbers.values))
    if text.count < total:
        raise cut_off(text.count, total, "numbers")

    def section(offset: int, start: int, stop: int) -> np.ndarray:
        return array_among(pieces, offset, float, comm)(start, stop).astype(np.int64)

    low, high = own_range(cells * n, comm)
    shifts = section(0, 0, 3 * cells).reshape(-1, 3)
    first, last = (section(cells * (3 + k * n), low, high) for k in (0, 1))
    counts = np.where(first > 0, last - first + 1, 0).clip(0, entries + 1)
    ends = offsets(comm.allgather(int(counts.sum())))
    start = int(ends[comm.rank])
    with collective_errors(comm):
        is_in_order = (first - 1 == start + offsets(counts)[:-1])[counts > 0].all()
        if not is_in_order or entries - ends[-1] not in (0, 1):
            raise InputError(f"its rows do not cover the {entries:,} entries one after another")
    cell, row = np.divmod(np.repeat(np.arange(low, high), counts), n)
    column = section(total - entries, start, start + len(row)) - 1
    with collective_errors(comm):
        for k in np.flatnonzero((column < 0) | (column > row))[:1]:
            raise InputError(
                f"entry {start + k + 1:,} has the column {column[k] + 1}, which is not from 1 to "
                f"its row {row[k] + 1}"
            )
        if (abs(shifts[cell]) > MAX_SHIFT).any():
            raise InputError(f"a cell with entries is outside the limits of {MAX_SHIFT:,} cells")
    # The row's orbital is the one in cell R, as the overlap's fall with distance shows.
    places = Cell(n, -shifts[cell], row, column, np.zeros(len(row)))
    return Cell.joined(n, [places]), entries, start


def _geometry(folder: Path, orbitals: int) -> Geometry:
    """Return the atoms of geometry.in, and each orbital's atom from basis-indices.out."""
    structure, basis = folder / "geometry.in", folder / "basis-indices.out"
    if not os.path.isfile(structure):
        return Geometry()
    try:
        found = read_structure(structure)
        if not os.path.isfile(basis):
            return found
        listed = re.findall(r"(?m)^ *[0-9]+ +[A-Za-z]\S* +([0-9]{1,9}) ", side_text(basis))
        atom = np.array(listed, int) - 1
        if len(atom) != orbitals or atom.min() < 0 or atom.max() + 1 != len(found.species or ()):
            raise InputError(f"{basis} does not match {structure} and the {orbitals} orbitals")
    except InputError as error:
        return Geometry(warnings=(f"the atoms were left aside: {error}",))
    return replace(found, atom=atom)

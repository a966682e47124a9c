"""ABACUS's H(R) and S(R): a CSR matrix for each lattice vector, under either of its headers."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import Ranges, check_square, compressed_rows, periodic_rows
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import COMMENT, at_line, numbers_in, parse
from parerg.io.matrices.text import Text, array_among, content, head_lines
from parerg.models.cell import MAX_SHIFT, Cell, Tiling
from parerg.models.geometry import Geometry
from parerg.models.limits import MAX_DIMENSION, MAX_ENTRIES
from parerg.parallel.comm import collective_errors, on_root
from parerg.parallel.runtime import MPI

NAME = "ABACUS csr"
# The Hamiltonians among the files of an output folder.
IN_FOLDER = re.compile(r"data-HR-sparse_SPIN[01]\.csr|hrs[12]_nao\.csr")
_OLD = re.compile(r"matrix\s+dimension\s+of\s+(.*):(.*)", re.IGNORECASE)
_NEW = re.compile(r"\W*ionic[\s_]+step", re.IGNORECASE)
_STEP = re.compile(r"step", re.IGNORECASE)
_BRACKETS = str.maketrans("(,)", "   ")
_MAX_VECTORS = 10**6


@dataclass(frozen=True)
class _Header:
    """`spin` is 1 or 2 for one of two spins. The older header does not tell."""

    n: int
    vectors: int
    is_hamiltonian: bool
    is_old: bool
    spin: int | None = None
    geometry: Geometry | None = None
    gamma_only: bool = False


def recognises(head: bytes) -> bool:
    """Whether one of the two headers begins in the first lines."""
    lines = [line for line in map(content, head_lines(head)) if line][:2]
    return any(_OLD.match(line) or _NEW.match(line) for line in lines)


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """The supercell, in Rydberg. Values in brackets are complex, and mean four spin components."""
    comm, bracketed = file.comm, set()

    def respell(piece: str) -> str:
        piece = COMMENT.sub("", piece) if "#" in piece or "!" in piece or "%" in piece else piece
        if _STEP.search(piece):
            raise InputError("it holds several steps of a run; keep the lines of one")
        bracketed.add("(" in piece)
        return piece.translate(_BRACKETS) if "(" in piece else piece

    with Text(file, respell) as text:
        header = on_root(comm, lambda: _header(text))
        check_square(header.n, header.n, 0, comm)
        if header.gamma_only and tiling.cells > 1:
            raise InputError("it is from a run at Gamma alone, so it has no supercell")
        pieces = [(numbers.start, numbers.values) for numbers in text.body(4 * MAX_ENTRIES)]
    spinors = comm.allreduce(True in bracketed, op=MPI.LOR)
    cell = _cell(header, pieces, text.count, complex if spinors else float, comm)
    facts = _hamiltonian_facts(file, header, spinors) if header.is_hamiltonian else {}
    rows = periodic_rows(cell, tiling, comm)
    return [Matrix(rows, NAME, geometry=header.geometry, cell=cell, **facts)]


def _hamiltonian_facts(file: File, header: _Header, spinors: bool) -> dict[str, Any]:
    spin, name = header.spin, file.path.name
    if header.is_old and not spinors:
        spin = 2 if "SPIN1" in name else 1 if file.sibling("SPIN0", "SPIN1") else None
    names = [(f"HR-sparse_SPIN{k}", "SR-sparse_SPIN0") for k in (0, 1)]
    names += [(f"hrs{k}", overlap) for k in (1, 2) for overlap in ("sr", "srs1")]
    overlap: Path | None = next(filter(None, (file.sibling(*pair) for pair in names)), None)
    return {
        "units": "Ry",
        "spin_degeneracy": 1 if spin or spinors else None,
        "spin": spin,
        "needs_overlap": True,
        "overlap_file": overlap,
    }


def _header(text: Text) -> _Header:
    line = text.next_content("the header")
    if _NEW.match(line):
        return _new_header(text)
    if not (size := _OLD.match(line) or _OLD.match(text.next_content("the dimension"))):
        raise at_line(text.line, "expected the matrix's dimension")
    n = _count(size[2], text.line, MAX_DIMENSION, "dimension")
    after_label = text.next_content("the number of lattice vectors").rpartition(":")[2]
    vectors = _count(after_label, text.line, _MAX_VECTORS, "number of lattice vectors")
    return _Header(n, vectors, size[1].upper().startswith("H"), is_old=True)


def _count(word: str, line: int, most: int, name: str) -> int:
    numbers = parse(word, line)
    if len(numbers.values) != 1:
        raise at_line(line, f"expected the {name}")
    return numbers.integer(0, 1, most, name)


def _new_header(text: Text) -> _Header:
    def next_line(wanted: str) -> tuple[str, str]:
        """The next line with content, and the comments before it."""
        remarks = ""
        while not content(line := text.next_line(wanted)):
            remarks = (remarks + line.lower())[-4000:]
        return line, remarks

    line, title = next_line("the number of spins")
    text.put_back(line)
    limits = {"number of spins": 4, "spin": 2, "dimension": MAX_DIMENSION}
    spins, spin, n, vectors = (
        _count(text.next_content(f"the {name}"), text.line, most, name)
        for name, most in (limits | {"number of lattice vectors": _MAX_VECTORS}).items()
    )
    line, remarks = next_line("the cell")
    geometry = None
    if numbers_in(line) is None:  # the lattice's name
        geometry = _geometry(text)
        line, remarks = next_line("the first lattice vector")
    text.put_back(line)
    is_hamiltonian = not re.search(r"print\s+[^h\s]", title)
    own_spin = spin if spins == 2 else None
    return _Header(n, vectors, is_hamiltonian, False, own_spin, geometry, "gamma-only" in remarks)


def _geometry(text: Text) -> Geometry:
    """A constant in angstrom, three vectors, the species, their counts, `Direct` and the atoms."""
    constant = text.next_numbers(1, "the lattice constant").values[0]
    lattice = constant * np.array([text.next_numbers(3, "a lattice vector").values for _ in "abc"])
    text.next_content("the species")
    counts = parse(text.next_content("the counts of atoms"), text.line)
    atoms = int(counts.whole(slice(None), 0, MAX_DIMENSION, "count of atoms").sum())
    text.next_content("the word Direct")
    fractions = [text.next_numbers(3, "an atom's coordinates").values for _ in range(atoms)]
    return Geometry(lattice, np.reshape(fractions, (-1, 3)) @ lattice)


def _cell(
    header: _Header, pieces: list[tuple[int, np.ndarray]], total: int, dtype: type, comm: MPI.Comm
) -> Cell:
    """The couplings of this rank's rows, from the `total` numbers that the ranks hold in pieces.

    Each block is R1 R2 R3 and a count, then the values, their columns and the n + 1 row starts.
    """
    n, at, blocks = header.n, 0, []

    def take(length: int, kind: type = float) -> Ranges:
        nonlocal at
        start, at = at, at + length * (2 if kind is complex else 1)
        if at > total:
            raise InputError("the file ends inside it; is it cut off?")
        return array_among(pieces, start, kind, comm)

    def whole(array: Ranges) -> Ranges:
        def checked(start: int, stop: int) -> np.ndarray:
            values = array(start, stop)
            with collective_errors(comm):
                for value in values[(values % 1 != 0) | (abs(values) > MAX_ENTRIES)][:1]:
                    raise InputError(f"{value:.16g} stands in the place of an index or a count")
            return values.astype(np.int64)

        return checked

    for number in range(1, header.vectors + 1):
        try:
            *shift, count = whole(take(4))(0, 4).tolist()
            if count < 0 or max(map(abs, shift)) > MAX_SHIFT:
                raise InputError("its lattice vector or its count is outside the limits")
            if count == 0:
                # Under the older header an empty block has no row starts. Allow the newer either.
                if not header.is_old and at + n < total:
                    at += (n + 1) * (not array_among(pieces, at, float, comm)(0, n + 1).any())
                continue
            values, columns, starts = take(count, dtype), whole(take(count)), whole(take(n + 1))
            rows = compressed_rows(n, count, (starts, columns, values), comm)
        except InputError as error:
            raise InputError(f"block {number} of {header.vectors}: {error}") from None
        shifts = np.broadcast_to(np.array(shift, np.int32), (rows.local.nnz, 3))
        blocks.append(Cell(n, shifts, *rows.entries()))
    if at < total:
        raise InputError(
            f"there is more after the {header.vectors} blocks that its header announces"
        )
    return Cell.joined(n, blocks, dtype)

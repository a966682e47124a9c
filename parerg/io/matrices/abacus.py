"""ABACUS's H(R) and S(R): a CSR matrix for each lattice vector, under either of its headers."""

import re
from dataclasses import dataclass, replace

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import Ranges, check_square, compressed_rows, periodic_rows
from parerg.io.matrices.binary import words
from parerg.io.matrices.files import File, naming
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import COMMENT, at_line, numbers_in, parse
from parerg.io.matrices.text import Text, array_among, content, head_lines
from parerg.models.cell import MAX_SHIFT, Cell, Tiling
from parerg.models.geometry import Geometry, alternating_spins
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
_SPINS = [("SPIN0", "SPIN1"), ("hrs1", "hrs2")]  # in the names of the files


@dataclass(frozen=True)
class _Header:
    """What stands above the blocks. Only the newer header tells the `spin`, 1 or 2 of two."""

    n: int
    vectors: int
    is_hamiltonian: bool
    is_old: bool
    spin: int | None = None
    geometry: Geometry | None = None
    gamma_only: bool = False


def recognises(head: bytes) -> bool:
    """Return whether one of the two headers begins in the first lines, or the binary one."""
    lines = [line for line in map(content, head_lines(head)) if line][:2]
    return any(_OLD.match(line) or _NEW.match(line) for line in lines) or _is_binary(head)


def _is_binary(head: bytes) -> bool:
    """Return whether the file begins with a step, n, a count of blocks and the first block's line.

    The blocks are sorted, so the first R1 is not positive. That tells it from PEXSI's binary file.
    """
    step, n, vectors, *R, count = words(head, "<i4", 7) or [0] * 7
    is_block = R[0] <= 0 and max(map(abs, R)) < 100 and 0 <= count <= n * n
    return step >= 0 and n > 0 and 0 < vectors <= _MAX_VECTORS and is_block


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell, in Rydberg. Values in brackets are complex."""
    comm, bracketed = file.comm, set()
    if _is_binary(file.head):
        raise InputError(
            "it looks like ABACUS's binary output, which is not read: have ABACUS write the "
            "matrices as text"
        )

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
    is_complex = comm.allreduce(True in bracketed, op=MPI.LOR)
    cell = _cell(header, pieces, text.count, complex if is_complex else float, comm)
    matrix = Matrix(periodic_rows(cell, tiling, comm), NAME, geometry=header.geometry, cell=cell)
    if not header.is_hamiltonian:
        return [matrix]
    names = [(f"HR-sparse_SPIN{k}", "SR-sparse_SPIN0") for k in (0, 1)]
    names += [(f"hrs{k}", overlap) for k in (1, 2) for overlap in ("sr", "srs1")]
    overlap = next(filter(None, (file.sibling(*pair) for pair in names)), None)
    matrix = replace(matrix, units="Ry", needs_overlap=True, overlap_file=overlap)
    return [_with_spin(matrix, file, header, is_complex)]


def _with_spin(H: Matrix, file: File, header: _Header, is_complex: bool) -> Matrix:
    """Return H with its kind of spin, from the header, the file's name, S and the run's INPUT."""
    told = file.setting(r"nspin\s+([124])\b", "INPUT.info", "INPUT")
    nspin, spin = told and int(told[1]), header.spin
    spinors = is_complex and spin is None and header.n % 2 == 0
    warnings, assumed = [], []
    if spinors and H.overlap_file:
        # Real-time TDDFT writes a complex H without spinors, and then S is real.
        with naming(H.overlap_file):
            spinors = _has_brackets(File.at(H.overlap_file, file.comm))
    elif spinors and nspin:
        spinors = nspin == 4
    elif spinors:
        warnings.append(
            f"{file.path} is complex, and is taken to be of nspin 4, with one electron in a state: "
            "to be sure, keep ABACUS's overlap or INPUT beside it"
        )
    if header.is_old and not spinors:  # This header has no spin. Some builds give it new names.
        name = file.path.name
        up, down = next((pair for pair in _SPINS if any(x in name for x in pair)), ("", ""))
        if down and down in name:
            spin = 2
        elif nspin == 2 or (up and file.sibling(up, down)):
            spin = 1
        elif not nspin:
            assumed.append("nspin 1")
    found = 4 if spinors else 2 if spin else 1
    if told and nspin != found:
        warnings.append(
            f"{told[0]} has nspin {nspin}, but {file.path} is read as of nspin {found}: remove the "
            "files that are left from another run"
        )
    geometry = H.geometry
    if spinors:
        geometry = replace(geometry or Geometry(), spin=alternating_spins(header.n))
    return replace(
        H,
        spin=spin,
        spin_degeneracy=None if found == 1 else 1,
        geometry=geometry,
        warnings=tuple(warnings),
        assumed=tuple(assumed),
    )


def _has_brackets(file: File) -> bool:
    """Return whether the file's first value is complex."""

    def look() -> bool:
        _header(text)
        for piece, _ in text.pieces(whole_lines=False):
            if first := re.search("[(.]", COMMENT.sub("", piece)):
                return first[0] == "("
        return False

    with Text(file) as text:
        return on_root(file.comm, look)


def _header(text: Text) -> _Header:
    line = text.next_content("the header")
    if not _OLD.match(line):  # It is the step, which both headers may spell in the newer way.
        second, title = _next_with_remarks(text, "the dimension")
        if _NEW.match(line) and not _OLD.match(content(second)):
            text.put_back(second)
            return _new_header(text, title)
        line = content(second)
    if not (size := _OLD.match(line)):
        raise at_line(text.line, "expected the matrix's dimension")
    n = _count(size[2], text.line, MAX_DIMENSION, "dimension")
    after_label = text.next_content("the number of lattice vectors").rpartition(":")[2]
    vectors = _count(after_label, text.line, _MAX_VECTORS, "number of lattice vectors")
    return _Header(n, vectors, size[1].upper().startswith("H"), is_old=True)


def _next_with_remarks(text: Text, wanted: str) -> tuple[str, str]:
    """Return the next line with content, and the comments before it in lower case."""
    remarks = ""
    while not content(line := text.next_line(wanted)):
        remarks = (remarks + line.lower())[-4000:]
    return line, remarks


def _count(word: str, line: int, most: int, name: str) -> int:
    numbers = parse(word, line)
    if len(numbers.values) != 1:
        raise at_line(line, f"expected the {name}")
    return numbers.integer(0, 1, most, name)


def _new_header(text: Text, title: str) -> _Header:
    limits = {"number of spins": 4, "spin": 2, "dimension": MAX_DIMENSION}
    spins, spin, n, vectors = (
        _count(text.next_content(f"the {name}"), text.line, most, name)
        for name, most in (limits | {"number of lattice vectors": _MAX_VECTORS}).items()
    )
    line, remarks = _next_with_remarks(text, "the cell")
    geometry = None
    if numbers_in(line) is None:  # the lattice's name
        geometry = _geometry(text)
        line, remarks = _next_with_remarks(text, "the first lattice vector")
    text.put_back(line)
    is_hamiltonian = not re.search(r"print\s+[^h\s]", title)
    own_spin = spin if spins == 2 else None
    return _Header(n, vectors, is_hamiltonian, False, own_spin, geometry, "gamma-only" in remarks)


def _geometry(text: Text) -> Geometry:
    """Read a constant in angstrom, three vectors, the species, their counts and the atoms."""
    constant = text.next_numbers(1, "the lattice constant").values[0]
    lattice = constant * np.array([text.next_numbers(3, "a lattice vector").values for _ in "abc"])
    names = text.next_content("the species").split()
    counts = parse(text.next_content("the counts of atoms"), text.line)
    each = counts.whole(slice(None), 0, MAX_DIMENSION, "count of atoms")
    text.next_content("the word Direct")
    fractions = [text.next_numbers(3, "an atom's coordinates").values for _ in range(each.sum())]
    species = tuple(np.repeat(names, each).tolist()) if len(names) == len(each) else None
    return Geometry(lattice, np.reshape(fractions, (-1, 3)) @ lattice, species=species)


def _cell(
    header: _Header, pieces: list[tuple[int, np.ndarray]], total: int, dtype: type, comm: MPI.Comm
) -> Cell:
    """Return the couplings of this rank's rows. The ranks hold the `total` numbers in `pieces`.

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

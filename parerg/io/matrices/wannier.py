"""Wannier90's hr.dat with its wsvec.dat, and WannierTools' dense and sparse variants."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.files import File, naming
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import Numbers, at_line, numbers_in, parse
from parerg.io.matrices.text import Text, as_values, content, deal, head_lines
from parerg.io.structures import win_lattice
from parerg.models.cell import MAX_SHIFT, Cell, Tiling, labels, tiled
from parerg.models.geometry import Geometry
from parerg.models.limits import MAX_DIMENSION, MAX_ENTRIES, check_size
from parerg.parallel.comm import collective_errors, on_root

NAME = "Wannier90 hr.dat"
_MAX_IMAGES = 1000
MAX_VECTORS = 10**7
_EQUALS = r"[ \t=:]+"
# With this in the title of wsvec.dat, Wannier90 has shared out the hoppings in hr.dat itself.
_ALREADY_SPREAD = re.compile(rf"write_ndegen_applied{_EQUALS}\.?t", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    """The sizes above the hoppings. WannierTools' sparse variant has no `degeneracies`."""

    orbitals: int
    entries: int
    degeneracies: np.ndarray | None
    width: int


def recognises(head: bytes) -> bool:
    """Return whether two lines of one count each follow the title, and later a hopping."""
    lines = [content(line) for line in head_lines(head)[1:] if content(line)]
    numbers = [numbers_in(line) for line in lines[:20]]
    while numbers and numbers[0] is None:
        del numbers[0], lines[0]
    counts = [x[0] for x in numbers[:2] if x is not None and len(x) == 1]
    is_header = len(counts) == 2 and all(count >= 0 and count % 1 == 0 for count in counts)
    return is_header and any(len(line.split()) >= 5 for line in lines[2:])


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell, in eV. `NAME_wsvec.dat` is applied if it lies beside `NAME_hr.dat`."""
    return [supercell_of(_cell(file), file, "hr.", NAME, tiling)]


def supercell_of(cell: Cell, file: File, ending: str, name: str, tiling: Tiling) -> Matrix:
    """Return the tiled cell, with what the run's wsvec.dat and input add to it.

    Their names have `wsvec.` in place of the file's `ending`, or end in `.win`.
    """
    files = []
    if path := file.sibling(ending, "wsvec."):
        files.append(path)
        with naming(path):
            wsvec = File.at(path, file.comm)
            if not _ALREADY_SPREAD.search(head_lines(wsvec.head)[0]):
                cell, name = _spread(cell, wsvec), f"{name} with wsvec"
    H = Matrix(tiled(cell, tiling, file.comm), name, units="eV", files=tuple(files), cell=cell)
    win = file.path.name.rpartition(f"_{ending}")[0] + ".win"
    told = file.setting(rf"num_wann{_EQUALS}([0-9]{{1,9}})", win)
    if not told or int(told[1]) != cell.orbitals:  # There is no input, or it is another run's.
        return replace(H, assumed=("no spinors",))
    spinors = file.setting(rf"spinors{_EQUALS}\.?(t)", win)
    return replace(
        H,
        spin_degeneracy=1 if spinors else None,
        geometry=Geometry(on_root(file.comm, lambda: win_lattice(told[0]))),
        files=(*files, told[0]),
    )


def skip_title(text: Text, following: str) -> None:
    """Skip the first line, whatever it holds, and any further lines that are not numbers."""
    text.next_line("the title")
    while numbers_in(line := text.next_content(following)) is None:
        pass
    text.put_back(line)


def _header(text: Text) -> _Header:
    skip_title(text, "the number of orbitals")
    first, second = (text.next_numbers(1, "a count") for _ in range(2))
    second.integer(0, 1, MAX_DIMENSION, "count")
    counts, found = [], 0
    while True:
        numbers = parse(line := text.next_content("the first hopping"), text.line)
        missing = min(int(second.values[0]), MAX_VECTORS) - found
        # A hopping has a real number, or a lattice vector that could not be a degeneracy.
        may_be_hopping = len(numbers.values) in (6, 7) or (len(numbers.values) > 4 and not missing)
        if (len(numbers.values) > 4 and "." in line) or (
            may_be_hopping and numbers.values.min() < 1
        ):
            break
        if not missing:
            raise at_line(text.line, "there are more degeneracies than lattice vectors")
        # Fortran reads as many as it needs, and skips the rest of the line.
        counts.append(numbers.whole(slice(missing), 1, MAX_DIMENSION, "degeneracy"))
        found += len(counts[-1])
    width = 6 if len(numbers.values) == 6 else 7
    text.put_back(line)
    if found == second.values[0]:
        orbitals = first.integer(0, 1, MAX_DIMENSION, "number of orbitals")
        return _Header(orbitals, found * orbitals**2, np.concatenate(counts), width)
    if found > 1:
        expected = f"line {second.lines[0]} announces {second.values[0]:.16g} lattice vectors"
        raise at_line(
            text.line + 1, f"the hoppings begin after {found} degeneracies, but {expected}"
        )
    entries = first.integer(0, 1, MAX_ENTRIES, "number of entries")
    return _Header(second.integer(0, 1, MAX_DIMENSION, "number of orbitals"), entries, None, width)


def _cell(file: File) -> Cell:
    """Return this rank's share of the nonzero hoppings, divided by their degeneracies."""
    comm, pieces, runs = file.comm, [], []
    with Text(file) as text:
        header = on_root(comm, lambda: _header(text))
        W, width = header.orbitals, header.width
        check_size(W, 0, comm)
        meaning = "R1, R2, R3, m, n, real part" + ", imaginary part" * (width == 7)
        for numbers in text.table(header.entries, width, meaning):
            with collective_errors(comm):
                piece = _elements(numbers, numbers.firsts, W)
            value = as_values(numbers.values.reshape(-1, width)[:, 5:])
            if header.degeneracies is not None:
                block = (numbers.start // width + np.arange(len(value))) // W**2
                value = value / header.degeneracies[block]
                runs += _runs(block, numbers.lines, piece.shift)
            pieces.append(replace(piece, value=value).select(value != 0))
    _check_blocks(sorted(comm.allreduce(runs)), W)
    return Cell.joined(W, pieces, complex if width == 7 else float)


def _runs(block: np.ndarray, lines: np.ndarray, shift: np.ndarray) -> list[list[int]]:
    """Return the block, line and lattice vector at each line where the block or vector changes.

    Two for each block are enough to show a fault.
    """
    changed = np.diff(np.column_stack([block, shift]), axis=0, prepend=-1).any(axis=1)
    runs = np.column_stack([block, lines, shift])[changed]
    return runs[np.arange(len(runs)) < 2 + np.searchsorted(runs[:, 0], runs[:, 0])].tolist()


def _check_blocks(runs: list[list[int]], orbitals: int) -> None:
    """Refuse a block of lines with several lattice vectors, since it has only one degeneracy."""
    for (block, _, *shift), (next_block, line, *next_shift) in pairwise(runs):
        if block == next_block and shift != next_shift:
            raise at_line(line, f"the lattice vector changes inside a block of {orbitals**2} lines")


def _elements(numbers: Numbers, firsts: np.ndarray, orbitals: int) -> Cell:
    """Return the couplings whose R1, R2, R3, m and n begin at `firsts`, each with the value 1."""
    shift = _vectors(numbers, firsts)
    row, column = numbers.whole(firsts[:, None] + [3, 4], 1, orbitals, "orbital index").T - 1
    return Cell.joined(orbitals, [Cell(orbitals, shift, row, column, np.ones(len(row)))])


def _vectors(numbers: Numbers, firsts: np.ndarray) -> np.ndarray:
    return numbers.whole(firsts[:, None] + [0, 1, 2], -MAX_SHIFT, MAX_SHIFT, "cell number").astype(
        np.int32
    )


def _spread(cell: Cell, file: File) -> Cell:
    """Share each hopping at R equally among the vectors R + T that wsvec lists for it."""
    comm, W = file.comm, cell.orbitals
    with Text(file) as text:
        pieces = [piece for piece in deal(comm, _images(text, W)) if piece is not None]
    # The two lists have the same rows and columns, so they travel alike.
    keys, images = (Cell.joined(W, [piece[k] for piece in pieces]).paired(comm) for k in range(2))
    del pieces
    cell = cell.paired(comm).summed()
    own, listed = labels(cell, keys)
    size = len(own) + len(listed)
    shares = np.bincount(listed, images.value, size)[own]
    with collective_errors(comm):
        for k in np.flatnonzero(abs(shares - 1) > 1e-6)[:1]:
            element = " ".join(map(str, [*cell.shift[k], cell.row[k] + 1, cell.column[k] + 1]))
            fault = "more than once" if shares[k] else "nowhere"
            raise InputError(f"it lists the hopping {element} {fault}; is it from the same run?")
    value = np.zeros(size, cell.value.dtype)
    value[own] = cell.value
    return replace(images, value=images.value * value[listed]).select(value[listed] != 0)


def _images(text: Text, orbitals: int) -> Iterator[tuple[Cell, Cell]]:
    """Yield two lists with an item for each vector T in wsvec, a piece of the file at a time.

    The first has the hopping (R, m, n) to which T belongs. The second has (R + T, m, n), with the
    fraction of that hopping which it gets as its value.
    """
    skip_title(text, "the first element")
    rest = parse("")
    for piece in text.parsed():
        numbers = rest.joined(piece)
        # The last element may go on in the next piece.
        last = np.flatnonzero(numbers.counts == 5).max(initial=0)
        whole, rest = numbers.split(last if len(numbers.counts) - last < _MAX_IMAGES + 3 else None)
        yield _image_lists(whole, orbitals)
    yield _image_lists(rest, orbitals)


def _image_lists(numbers: Numbers, orbitals: int) -> tuple[Cell, Cell]:
    is_element = numbers.counts == 5
    is_element[:1] = True
    is_count = np.append(False, is_element)[:-1]
    widths = np.where(is_count, 1, np.where(is_element, 5, 3))
    numbers.expect(widths, "a line R1 R2 R3 m n, one with a count, then that many vectors")
    starts, firsts = np.flatnonzero(is_element), numbers.firsts
    found = np.diff(starts, append=len(widths)) - 2
    if len(found) and found[-1] < 0:
        raise at_line(numbers.lines[-1], "the count of this element's vectors is missing")
    counts = numbers.whole(firsts[is_count], 1, _MAX_IMAGES, "count")
    for k in np.flatnonzero(found != counts)[:1]:
        raise at_line(numbers.lines[starts[k] + 1], f"{found[k]} vectors follow, not {counts[k]}")
    keys = _elements(numbers, firsts[starts], orbitals).select(
        np.repeat(np.arange(len(counts)), counts)
    )
    shift = keys.shift + _vectors(numbers, firsts[widths == 3])
    return keys, replace(keys, shift=shift, value=np.repeat(1 / counts, counts))

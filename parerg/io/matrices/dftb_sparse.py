"""DFTB+'s real-space matrices: hamreal1.dat and overreal.dat."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.dftb_spin import spin_of
from parerg.io.matrices.files import File, naming
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import Numbers, at_line, numbers_in, parse
from parerg.io.matrices.text import Text, cut_off, deal, head_contents, head_lines
from parerg.models.cell import MAX_SHIFT, Cell, Tiling, tiled
from parerg.models.limits import MAX_DIMENSION, check_size
from parerg.parallel.comm import offsets, on_root

NAME = "DFTB+ sparse"
_MAX_ORBITALS = 1000  # of an atom
_BLOCK = "a block's atom, neighbour, other atom and cell"


def recognises(head: bytes) -> bool:
    """Return whether the file begins with a count, and then atom 1 with its two counts."""
    lines = [numbers_in(line) for line in islice(head_contents(head), 2)]
    widths = [None if line is None or (line % 1).any() else len(line) for line in lines]
    return widths == [1, 3] or (widths[:1] == [1] and "NNEIGH" in "".join(head_lines(head)).upper())


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell, in Hartree.

    A block that is listed in one direction gets its transpose.
    """
    factor, facts = spin_of(file)
    cell = _cell(file).paired(file.comm).both_ways()
    cell = replace(cell, value=factor * cell.value)
    if imaginary := file.sibling("hamreal", "hamimag"):
        with naming(imaginary):
            if file.comm.allreduce(int(_cell(File.at(imaginary, file.comm)).value.any())):
                raise InputError(
                    "a Hamiltonian with an imaginary part in a second file is not read"
                )
    files = (imaginary,) if imaginary else ()
    return [Matrix(tiled(cell, tiling, file.comm), NAME, files=files, cell=cell, **facts)]


def _cell(file: File) -> Cell:
    """Return this rank's share of the entries, as listed."""
    with Text(file) as text:
        atoms = on_root(file.comm, lambda: _atom_count(text))
        stream = text.parsed()
        blocks, orbitals, rest = on_root(file.comm, lambda: _atoms(stream, atoms))
        check_size(int(orbitals.sum()), 0, file.comm)
        pieces = deal(file.comm, _blocks(stream, rest, blocks, orbitals))
        return Cell.joined(int(orbitals.sum()), [piece for piece in pieces if piece is not None])


def _atom_count(text: Text) -> int:
    atoms = text.next_numbers(1, "the number of atoms").integer(0, 1, MAX_DIMENSION, "atom count")
    text.require(10 * atoms, f"{atoms:,} atoms")
    return atoms


def _atoms(stream: Iterator[Numbers], atoms: int) -> tuple[np.ndarray, np.ndarray, Numbers]:
    """Return each atom's number of blocks and of orbitals, and the lines read beyond them."""
    blocks, orbitals, found = [], [], 0
    for piece in stream:
        table, rest = piece.split(atoms - found)
        table.expect(3, "an atom's index, its number of blocks and its number of orbitals")
        for k in np.flatnonzero(table.values[::3] != found + 1 + np.arange(len(table.lines)))[:1]:
            zero = ", as this format counts from 1" * int(table.values[3 * k] == 0)
            raise at_line(table.lines[k], f"atom {found + k + 1} should be listed here{zero}")
        blocks.append(table.whole(slice(1, None, 3), 1, MAX_DIMENSION, "number of blocks"))
        orbitals.append(table.whole(slice(2, None, 3), 1, _MAX_ORBITALS, "number of orbitals"))
        found += len(table.lines)
        if found == atoms:
            return np.concatenate(blocks), np.concatenate(orbitals), rest
    raise cut_off(found, atoms, "atoms")


def _blocks(
    stream: Iterator[Numbers], numbers: Numbers, blocks: np.ndarray, orbitals: np.ndarray
) -> Iterator[Cell]:
    """Yield the entries of the blocks, as many whole blocks at a time as a piece of text holds."""
    sizes, left = [0, *orbitals.tolist()], [0, *blocks.tolist()]
    piece: Numbers | None = parse("")
    while piece is not None:
        numbers = numbers.joined(piece)
        heads: list[int] = []
        line = 0
        leading, widths = numbers.values[numbers.firsts].tolist(), numbers.counts.tolist()
        while line < len(widths):
            atom = int(leading[line])
            if widths[line] != 6 or not 0 < atom < len(sizes) or not left[atom]:
                _entries(numbers.split(line)[0], heads, orbitals)  # An earlier fault comes first.
                head = numbers.split(line)[1].split(1)[0]
                head.expect(6, _BLOCK)
                head.whole(slice(1), 1, len(orbitals), "atom index")
                raise at_line(head.lines[0], f"atom {atom} has more blocks than were announced")
            if line + sizes[atom] >= len(widths):
                break
            heads.append(line)
            left[atom] -= 1
            line += 1 + sizes[atom]
        whole, numbers = numbers.split(line)
        yield _entries(whole, heads, orbitals)
        piece = next(stream, None)
    if sum(left):
        raise cut_off(blocks.sum() - sum(left), blocks.sum(), "blocks")


def _entries(numbers: Numbers, heads: list[int], orbitals: np.ndarray) -> Cell:
    """Return the blocks that begin on the lines `heads`, and fill `numbers`."""
    at = numbers.firsts[heads][:, None]
    home, other = numbers.whole(np.add(at, [0, 2]), 1, len(orbitals), "atom index").T - 1
    shift = numbers.whole(np.add(at, [3, 4, 5]), -MAX_SHIFT, MAX_SHIFT, "cell number")
    widths = np.repeat(orbitals[other], 1 + orbitals[home])
    widths[heads] = 6
    numbers.expect(widths, "a value for each orbital of the other atom")
    sizes, first = orbitals[home] * orbitals[other], offsets(orbitals)
    block = np.repeat(np.arange(len(heads)), sizes)
    place = np.arange(len(block)) - offsets(sizes)[block]
    i, j = np.divmod(place, orbitals[other][block])
    value = numbers.values[at[block, 0] + 6 + place]
    row, column = first[home][block] + i, first[other][block] + j
    return Cell.joined(first[-1], [Cell(first[-1], shift[block], row, column, value)])

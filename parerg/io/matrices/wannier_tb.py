"""Wannier90's tb.dat: the lattice, the hoppings of hr.dat, and the position operator."""

from dataclasses import replace

import numpy as np

from parerg.io.matrices import wannier
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import Numbers, at_line, numbers_in, parse
from parerg.io.matrices.text import Text, as_values, content, cut_off, head_lines
from parerg.models.cell import MAX_SHIFT, Cell, Tiling
from parerg.models.geometry import Geometry
from parerg.models.limits import MAX_DIMENSION, check_size
from parerg.parallel.comm import collective_errors, on_root, summed

NAME = "Wannier90 tb.dat"
_MEANING = "a lattice vector, or m, n and the parts of their element"


def recognises(head: bytes) -> bool:
    """Return whether three vectors and two counts follow the title."""
    lines = [numbers_in(line) for line in head_lines(head)[1:40] if content(line)]
    while lines and lines[0] is None:
        del lines[0]
    return [None if line is None else len(line) for line in lines[:5]] == [3, 3, 3, 1, 1]


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell, in eV, with the Wannier centres for positions.

    It takes a wsvec.dat too.
    """
    comm = file.comm
    with Text(file) as text:
        lattice, W, degeneracies = on_root(comm, lambda: _header(text))
        check_size(W, 0, comm)
        vectors = len(degeneracies)
        # The numbers in a block of H, in all of them, and in a block of the position operator.
        period, middle, later = 3 + 4 * W**2, vectors * (3 + 4 * W**2), 3 + 8 * W**2

        def locate(numbers: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Return each line's block, whether it is the line of R, and whether it is in H."""
            at = numbers.start + numbers.firsts
            in_H = at < middle
            block, place = np.where(in_H, np.divmod(at, period), np.divmod(at - middle, later))
            return block, place == 0, in_H

        def check(numbers: Numbers) -> None:
            _, is_vector, in_H = locate(numbers)
            numbers.expect(np.where(is_vector, 3, np.where(in_H, 4, 8)), _MEANING)

        shifts, pieces, diagonals = np.zeros((vectors, 3), np.int32), [], [np.empty((0, 5))]
        for numbers in text.body(middle + vectors * later, check):
            (block, is_vector, in_H), firsts = locate(numbers), numbers.firsts
            with collective_errors(comm):
                where = np.add.outer(firsts[is_vector & in_H], [0, 1, 2])
                shift = numbers.whole(where, -MAX_SHIFT, MAX_SHIFT, "cell number")
                where = np.add.outer(firsts[~is_vector], [0, 1])
                m, n = numbers.whole(where, 1, W, "orbital index").T - 1
            shifts[block[is_vector & in_H]] = shift
            block, firsts, in_H = block[~is_vector], firsts[~is_vector], in_H[~is_vector]
            value = as_values(numbers.values[np.add.outer(firsts, [2, 3])]) / degeneracies[block]
            # Until all ranks have told their lattice vectors, the block stands in for each.
            pieces.append(Cell(W, block, m, n, value).select(in_H & (value != 0)))
            own = ~in_H & (m == n)
            xyz = numbers.values[np.add.outer(firsts[own], [2, 4, 6])]
            diagonals.append(np.column_stack([block[own], m[own], xyz]))
    if text.count not in (middle, middle + vectors * later):
        raise cut_off(text.count, middle + vectors * later, "numbers")
    shifts = summed(comm, shifts)
    cell = Cell.joined(W, [replace(piece, shift=shifts[piece.shift]) for piece in pieces], complex)
    geometry = Geometry(lattice)
    if text.count > middle:  # The centre of function m is <m, 0| r |m, 0>.
        table, centres = np.concatenate(diagonals), np.zeros((W, 3))
        home = table[~shifts[table[:, 0].astype(int)].any(axis=1)]
        centres[home[:, 1].astype(int)] = home[:, 2:]
        geometry = Geometry(lattice, summed(comm, centres), np.arange(W))
    matrix = wannier.supercell_of(cell, file, "tb.", NAME, tiling)
    return [replace(matrix, geometry=geometry)]


def _header(text: Text) -> tuple[np.ndarray, int, np.ndarray]:
    """Return the lattice vectors, the number of orbitals and the degeneracies."""
    wannier.skip_title(text, "the lattice vectors")
    lattice = np.array([text.next_numbers(3, "a lattice vector").values for _ in range(3)])
    W, vectors = (
        text.next_numbers(1, f"the number of {name}").integer(0, 1, most, f"number of {name}")
        for name, most in (("orbitals", MAX_DIMENSION), ("lattice vectors", wannier.MAX_VECTORS))
    )
    text.require(vectors * 4 * W**2, f"{vectors * W**2:,} entries")
    degeneracies, missing = [], vectors
    while missing:
        numbers = parse(text.next_content("the degeneracies"), text.line)
        if not len(numbers.values):
            raise at_line(text.line, "expected degeneracies")
        degeneracies.append(numbers.whole(slice(missing), 1, MAX_DIMENSION, "degeneracy"))
        missing -= len(degeneracies[-1])
    return lattice, W, np.concatenate(degeneracies)

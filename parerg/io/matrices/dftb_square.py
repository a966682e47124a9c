"""DFTB+'s square matrices: hamsqr1.dat and oversqr.dat."""

import re

import numpy as np

from parerg.io.matrices.assembly import Entries, check_square
from parerg.io.matrices.dftb_spin import spin_of
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import MAX_MATRICES, Matrix
from parerg.io.matrices.numbers import Numbers, at_line, parse
from parerg.io.matrices.text import Text, cut_off, head_contents
from parerg.models.limits import MAX_DIMENSION
from parerg.parallel.comm import on_root

NAME = "DFTB+ square"
_SIZES = re.compile(r"([TF])\s+([+0-9].*)", re.IGNORECASE)


def recognises(head: bytes) -> bool:
    """Return whether the first line after the label has T or F and then numbers."""
    return bool(_SIZES.fullmatch(next(head_contents(head), "")))


def read(file: File) -> list[Matrix]:
    """Return a matrix for each k-point, in Hartree. Each line of the file is a column."""
    factor, facts = spin_of(file)
    with Text(file) as text:
        parts, n, k_points = on_root(file.comm, lambda: _header(text))
        check_square(n, n, 0, file.comm)
        period = 1 + parts * n * n  # A k-point's index, and its matrix.

        def check(numbers: Numbers) -> None:
            k, place = np.divmod(numbers.start + numbers.firsts, period)
            numbers.expect(np.where(place, parts * n, 1), "a k-point's index, then its columns")
            wrong = (place == 0) & (numbers.values[numbers.firsts] != k + 1)
            for line in np.flatnonzero(wrong & (k < k_points))[:1]:
                raise at_line(numbers.lines[line], f"k-point {k[line] + 1} should begin here")

        entries: dict[int, Entries] = {}
        dtype = complex if parts == 2 else float
        for numbers in text.body(k_points * period, check):
            kept = np.flatnonzero(numbers.values)
            k, place = np.divmod(numbers.start + kept, period)
            element, part = np.divmod(place - 1, parts)
            column, row = np.divmod(element, n)
            # A real and an imaginary part are two entries, which add.
            value = factor * numbers.values[kept] * (np.array([1, 1j])[part] if parts == 2 else 1)
            for index in np.unique(k).tolist():
                own = (k == index) & (place > 0)
                entries.setdefault(index, Entries(n, dtype)).add(row[own], column[own], value[own])
    if text.count < k_points * period:
        raise cut_off(text.count, k_points * period, "numbers")
    return [
        Matrix(entries.pop(k, Entries(n, dtype)).assemble(file.comm), NAME, **facts)
        for k in range(k_points)
    ]


def _header(text: Text) -> tuple[int, int, int]:
    """Return the numbers in a value (2 if it is complex), the dimension and the k-points' count."""
    found = _SIZES.fullmatch(text.next_content("the sizes"))
    if found is None:
        raise at_line(text.line, "expected T or F, the dimension and the number of k-points")
    sizes = parse(found[2], text.line)
    sizes.expect(2, "the dimension and the number of k-points")
    parts = 1 if found[1].upper() == "T" else 2
    n = sizes.integer(0, 1, MAX_DIMENSION, "dimension")
    k_points = sizes.integer(1, 1, MAX_MATRICES, "number of k-points")
    text.require(k_points * parts * n * n, f"{k_points * n * n:,} entries")
    return parts, n, k_points

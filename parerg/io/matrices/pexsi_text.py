"""PEXSI's CSC text file: a stream of numbers, in which line breaks mean nothing."""

from itertools import islice
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import (
    check_square,
    compressed_rows,
    from_columns,
    transposed,
)
from parerg.io.matrices.files import HEAD_BYTES, File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import Numbers, numbers_in
from parerg.io.matrices.output import (
    once,
    printed,
    real_columns,
    row_starts,
    write_sections,
)
from parerg.io.matrices.tables import is_table
from parerg.io.matrices.text import Text, array_among, cut_off, head_contents
from parerg.models.limits import check_limits
from parerg.parallel.comm import collective_errors

NAME = "PEXSI CSC text"


def recognises(head: bytes) -> bool:
    """Return whether the file begins with one of the two headers and a first pointer."""
    header = _header(head)
    if header is None or not is_table(head):
        return header is not None
    # Triplets and small matrices of integers can begin so too, but do not go on with pointers.
    pointers_at, n, entries = header
    words = " ".join(head_contents(head)).split()[:-1]
    pointers = numbers_in(" ".join(words[pointers_at : pointers_at + max(n, 0) + 1]))
    if pointers is None or min(n, entries) < 1 or len(pointers) < 2:
        return False
    ends_well = pointers[-1] == entries + 1 or (len(pointers) <= n and len(head) == HEAD_BYTES)
    return bool(ends_well and pointers[0] == 1 and (np.diff(pointers) >= 0).all())


def read(file: File) -> list[Matrix]:
    """Return the matrix, mirrored if it is one triangle.

    Only the count of numbers in the file shows whether the values are complex.
    """
    header, comm = _header(file.head), file.comm
    assert header is not None
    pointers_at, n, entries = header
    check_limits(n, entries)
    indices_at = pointers_at + n + 1
    values_at = indices_at + entries
    pieces = []
    with Text(file) as text:
        text.require(values_at + entries, f"{n:,} columns and {entries:,} entries")
        check_square(n, n, entries, comm)
        for numbers in text.body(values_at + 2 * entries):
            with collective_errors(comm):
                numbers.whole(_part(numbers, pointers_at, indices_at), 1, entries + 1, "pointer")
                numbers.whole(_part(numbers, indices_at, values_at), 1, n, "index")
            pieces.append((numbers.start, numbers.values))
    found = text.count - values_at
    if found < entries:
        raise cut_off(text.count, values_at + entries, "numbers")
    if found not in (entries, 2 * entries):
        raise InputError(
            f"it has {found:,} values, but {entries:,} real entries or "
            f"{2 * entries:,} real and imaginary parts are expected"
        )
    arrays = (
        array_among(pieces, pointers_at, float, comm),
        array_among(pieces, indices_at, float, comm),
        array_among(pieces, values_at, float if found == entries else complex, comm),
    )
    return [Matrix(from_columns(compressed_rows(n, entries, arrays, comm, base=1)), NAME)]


def write(path: Path, matrix: Matrix) -> None:
    """Write both triangles, with an item on each line."""
    columns, comm = transposed(matrix.rows), matrix.rows.comm
    starts, entries = row_starts(columns)
    sections = [
        once(comm, f"{columns.n} {columns.n} {entries} 0\n".encode()),
        printed(starts + 1),
        once(comm, f"{entries + 1}\n".encode()),
        printed(columns.local.indices + 1),
        printed(*real_columns(columns.local.data)),
    ]
    write_sections(path, sections, comm)


def _header(head: bytes) -> tuple[int, int, int] | None:
    """Return the length of the header, the dimension and the number of entries."""
    lines = [line.split() for line in islice(head_contents(head), 5)]
    first = numbers_in(" ".join([word for line in lines for word in line[:5]][:5]))
    if first is None or len(first) < 4 or (first[:3] % 1).any():
        return None
    if len(lines[0]) == 2 and first[2] in (0, 1) and (len(first) < 5 or first[3] > 0):
        return 2, int(first[0]), int(first[1])
    widths = [len(line) for line in lines]
    if widths[:2] == [1, 1] and widths[2] > 1:  # This is how a sparse hr.dat begins.
        return None
    # Three numbers on the first line and then an index are Matrix Market without its banner.
    if len(first) > 4 and first[0] == first[1] and first[4] in (0, 1):
        return (4, int(first[0]), int(first[2])) if first[3] == 0 or len(lines[0]) > 3 else None
    return None


def _part(numbers: Numbers, start: int, stop: int) -> slice:
    """Return where a range of the file's numbers lies in this piece."""
    return slice(max(start - numbers.start, 0), max(stop - numbers.start, 0))

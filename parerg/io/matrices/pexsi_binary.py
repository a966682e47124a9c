"""PEXSI's binary CSC file."""

from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import check_square, compressed_rows, from_columns, transposed
from parerg.io.matrices.binary import array_at, content_length, words, wrong_length
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.output import check_32_bits, once, packed, row_starts, write_sections
from parerg.models.limits import check_limits

NAME = "PEXSI CSC binary"


def recognises(head: bytes) -> bool:
    """Return whether the file begins with n, a count, n + 1 and a first pointer."""
    first = words(head, "<i4", 4)
    return bool(first) and first[2] == first[0] + 1 and first[3] in (0, 1)


def read(file: File) -> list[Matrix]:
    """Return the matrix, mirrored if it is one triangle. Only the length shows it complex."""
    n, entries = words(file.head, "<i4", 2)
    check_limits(n, entries)
    indices_at, values_at = 4 * (n + 5), 4 * (n + 6 + entries)
    ends = {values_at + 16 * entries: "<c16", values_at + 8 * entries: "<f8"}
    file.require(min(ends), f"{n:,} columns and {entries:,} entries")
    if (length := content_length(file, max(ends))) not in ends:
        raise wrong_length(length, *sorted(ends))
    for offset in (indices_at, values_at):
        if (count := array_at(file, offset - 4, "<i4")(0, 1)[0]) != entries:
            raise InputError(f"an array has {count:,} entries, but the header has {entries:,}")
    check_square(n, n, entries, file.comm)
    arrays = (
        array_at(file, 12, "<i4"),
        array_at(file, indices_at, "<i4"),
        array_at(file, values_at, ends[length]),
    )
    return [Matrix(from_columns(compressed_rows(n, entries, arrays, file.comm, base=1)), NAME)]


def write(path: Path, matrix: Matrix) -> None:
    """Write both triangles."""
    columns, comm = transposed(matrix.rows), matrix.rows.comm
    starts, entries = row_starts(columns)
    check_32_bits(path, max(entries, columns.n) + 1)
    sections = [
        once(comm, np.array([columns.n, entries, columns.n + 1], "<i4").tobytes()),
        packed(starts + 1, "<i4"),
        once(comm, np.array([entries + 1, entries], "<i4").tobytes()),
        packed(columns.local.indices + 1, "<i4"),
        once(comm, np.array(entries, "<i4").tobytes()),
        packed(columns.local.data, "<c16" if columns.local.dtype.kind == "c" else "<f8"),
    ]
    write_sections(path, sections, comm)

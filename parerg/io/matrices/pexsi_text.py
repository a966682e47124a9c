"""PEXSI's CSC text file: a stream of numbers, in which line breaks mean nothing."""

from itertools import islice
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import (
    Ranges,
    check_square,
    compressed_rows,
    from_columns,
    transposed,
)
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import Numbers, numbers_in
from parerg.io.matrices.output import (
    once,
    printed,
    real_columns,
    row_starts,
    write_sections,
)
from parerg.io.matrices.text import Text, cut_off, head_contents
from parerg.models.limits import check_limits
from parerg.parallel.comm import alltoall, collective_errors
from parerg.parallel.runtime import MPI

NAME = "PEXSI CSC text"


def recognises(head: bytes) -> bool:
    """Whether the file begins with one of the two headers and a first pointer."""
    return _header(head) is not None


def read(file: File) -> list[Matrix]:
    """Only the count of numbers tells real from complex. A lone triangle is mirrored."""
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
        _array(pieces, pointers_at, float, comm),
        _array(pieces, indices_at, float, comm),
        _array(pieces, values_at, float if found == entries else complex, comm),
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
    """The length of the header, the dimension and the number of entries."""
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
    """Where a range of the file's numbers lies in this piece."""
    return slice(max(start - numbers.start, 0), max(stop - numbers.start, 0))


def _array(
    pieces: list[tuple[int, np.ndarray]], offset: int, dtype: type, comm: MPI.Comm
) -> Ranges:
    """Fetches ranges of the array at `offset` from the ranks that hold its `pieces`."""
    width = 2 if dtype is complex else 1

    def ranges(start: int, stop: int) -> np.ndarray:
        wanted = comm.allgather((offset + width * start, offset + width * stop))
        shares = [
            [
                (max(low, at) - low, values[max(low - at, 0) : high - at])
                for at, values in pieces
                if max(low, at) < min(high, at + len(values))
            ]
            for low, high in wanted
        ]
        places = comm.alltoall([[(at, len(values)) for at, values in share] for share in shares])
        sent = np.concatenate([np.empty(0), *(values for share in shares for _, values in share)])
        counts = np.array([sum(len(values) for _, values in share) for share in shares])
        received, result = alltoall(comm, sent, counts), np.empty(width * (stop - start))
        for at, length in (place for share in places for place in share):
            result[at : at + length], received = received[:length], received[length:]
        return result.view(dtype)

    return ranges

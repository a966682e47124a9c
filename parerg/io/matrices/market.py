"""Matrix Market, in all its forms."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import (
    Entries,
    Image,
    check_square,
    is_triangle,
    mirrored,
    unpaired,
)
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix, checked_notes
from parerg.io.matrices.numbers import Numbers, at_line
from parerg.io.matrices.output import once, printed, real_columns, write_sections
from parerg.io.matrices.text import Text, as_values, content, head_lines
from parerg.linalg.periodic import PeriodicRows
from parerg.models.limits import MAX_DIMENSION, MAX_ENTRIES
from parerg.parallel.comm import collective_errors, on_root

NAME = "Matrix Market"
_BANNER = re.compile(r"[\s\ufeff]*%{1,4}\s*MatrixMarket", re.IGNORECASE)
_NOTES = "% parerg-notes: "
_FIELDS = {
    "real": ("value",),
    "double": ("value",),
    "integer": ("value",),
    "unsigned-integer": ("value",),
    "complex": ("real part", "imaginary part"),
    "pattern": (),
}
_IMAGES: dict[str, Image] = {
    "symmetric": np.positive,
    "hermitian": np.conj,
    "skew-symmetric": np.negative,
}


@dataclass(frozen=True)
class _Header:
    dense: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    notes: dict[str, Any]

    @property
    def columns(self) -> tuple[str, ...]:
        return (() if self.dense else ("row", "column")) + _FIELDS[self.field]


def recognises(head: bytes) -> bool:
    """Return whether the file has the banner."""
    return any(map(_BANNER.match, head_lines(head)))


def read(file: File) -> list[Matrix]:
    """Return the matrix, in which repeated entries add.

    If the banner names a symmetry, each pair of entries may be given on either side of the diagonal
    or on both.
    """
    with Text(file) as text:
        header = on_root(file.comm, lambda: _header(text))
        check_square(*header.shape, 0, file.comm)
        entries = Entries(header.shape[0], complex if header.field == "complex" else float)
        for numbers in _body(text, header):
            with collective_errors(file.comm):
                entries.add(*(_array if header.dense else _coordinates)(numbers, header))
    rows = entries.assemble(file.comm)
    if image := _IMAGES.get(header.symmetry):
        alone, conflicts = (True, []) if is_triangle(rows) else unpaired(rows, image)
        if conflicts:
            raise _conflict(file, *conflicts[0])
        rows = mirrored(rows, image, alone)
    return [Matrix(rows, NAME, **header.notes)]


def write(path: Path, matrix: Matrix) -> None:
    """Write all stored entries, row by row, under the banner `general`."""
    rows, comm = matrix.rows, matrix.rows.comm
    row, column, value = rows.entries()
    field = "complex" if value.dtype.kind == "c" else "real"
    header = f"%%MatrixMarket matrix coordinate {field} general\n"
    if matrix.notes():
        header += f"{_NOTES}{json.dumps(matrix.notes())}\n"
    if isinstance(rows, PeriodicRows):
        header += f"% parerg-shifts: {json.dumps(rows.shifts.tolist())}\n"
    header += f"{rows.n} {rows.local.shape[1]} {comm.allreduce(len(value))}\n"
    body = printed(row + 1, column + 1, *real_columns(value))
    write_sections(path, [once(comm, header.encode()), body], comm)


def _header(text: Text) -> _Header:
    while not (banner := _BANNER.match(line := text.next_line("the banner"))):
        pass
    dense, field, symmetry = _form(line[banner.end() :], text.line)
    notes: dict[str, Any] = {}
    while not content(line := text.next_line("the size line")):
        if line.lstrip().startswith(_NOTES):
            notes = _notes(line.lstrip().removeprefix(_NOTES), text.line)
    text.put_back(line)
    meaning = "the size line: rows, columns" + ("" if dense else ", entries")
    size = text.next_numbers(2 if dense else 3, meaning)
    n, m = (size.integer(k, 1, MAX_DIMENSION, "dimension") for k in range(2))
    if not dense:
        entries = size.integer(2, 0, MAX_ENTRIES, "number of entries")
    elif symmetry == "general":
        entries = n * m
    else:
        entries = n * (n - 1) // 2 + n * (symmetry != "skew-symmetric")
    header = _Header(dense, field, symmetry, (n, m), entries, notes)
    text.require(entries * len(header.columns), f"{entries:,} entries")
    return header


def _form(banner: str, line: int) -> tuple[bool, str, str]:
    words = content(banner).lower().split()
    choices = (["matrix"], ["coordinate", "array"], list(_FIELDS), ["general", *_IMAGES])
    if len(words) > len(choices):
        raise at_line(line, f"the banner has the extra word {words[len(choices)][:40]!r}")
    if len(words) < len(choices):
        raise at_line(line, "the banner must be %%MatrixMarket matrix FORMAT FIELD SYMMETRY")
    for word, known in zip(words, choices, strict=True):
        if word not in known:
            raise at_line(line, f"the banner has {word[:40]!r} instead of {' or '.join(known)}")
    if words[1:3] == ["array", "pattern"]:
        raise at_line(line, "an array cannot be a pattern")
    return words[1] == "array", words[2], words[3]


def _notes(text: str, line: int) -> dict[str, Any]:
    try:
        return checked_notes(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise at_line(line, f"parerg's notes cannot be read: {error}") from None


def _body(text: Text, header: _Header) -> Iterator[Numbers]:
    meaning = f"{', '.join(header.columns)}, since the banner says {header.field}"
    return text.table(header.entries, len(header.columns), meaning)


def _coordinates(numbers: Numbers, header: _Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    where = numbers.firsts[:, None] + [0, 1]
    row, column = numbers.whole(where, 1, header.shape[0], "index").T - 1
    table = numbers.values.reshape(-1, len(header.columns))
    return row, column, np.ones(len(row)) if header.field == "pattern" else as_values(table[:, 2:])


def _array(numbers: Numbers, header: _Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nonzero values, which run down the columns or down their lower parts."""
    n, width = header.shape[0], len(header.columns)
    value = as_values(numbers.values.reshape(-1, width))
    kept = np.flatnonzero(value)
    position = numbers.start // width + kept
    if header.symmetry == "general":
        column, row = np.divmod(position, n)
    else:
        lengths = np.arange(n, 0, -1) - (header.symmetry == "skew-symmetric")
        ends = np.cumsum(lengths)
        column = np.searchsorted(ends, position, side="right")
        row = n - (ends[column] - position)
    return row, column, value[kept]


def _conflict(file: File, i: int, j: int) -> InputError:
    """Read the file again for the lines of two entries that should mirror each other."""
    found: list[tuple[int, int, int]] = []
    with Text(file) as text:
        header = on_root(file.comm, lambda: _header(text))
        for numbers in _body(text, header):
            row, column, _ = _coordinates(numbers, header)
            for a, b in ((i, j), (j, i)):
                lines = numbers.lines[(row == a) & (column == b)]
                found += [(int(line), a + 1, b + 1) for line in lines[:1]]
    found = sorted(file.comm.allreduce(found))
    first, a, b = found[0]
    second = next(line for line, row, _ in found if row == b)
    return at_line(
        second,
        f"the triangles disagree: the banner says {header.symmetry}, but the entry "
        f"({b}, {a}) does not mirror ({a}, {b}) on line {first}",
    )

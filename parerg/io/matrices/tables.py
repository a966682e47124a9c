"""Tables of numbers as people save them: a dense matrix, or triplets `row column value`."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import Entries, check_square, is_triangle, mirrored
from parerg.io.matrices.files import HEAD_BYTES, File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import Numbers, at_line, numbers_in, parse
from parerg.io.matrices.text import Text, as_values, head_contents
from parerg.linalg.rows import Rows
from parerg.models.limits import MAX_DIMENSION, MAX_ENTRIES
from parerg.parallel.comm import collective_errors, on_root
from parerg.parallel.runtime import MPI

NAME = "dense or triplet text"
_IMAGINARY = re.compile(r"(?<=[0-9.])[ijIJ](?![A-Za-z])")
_NUMBER_LIKE = re.compile(r"[\"(]*[-+\N{MINUS SIGN}]?\.?[0-9]")
_QUOTED = re.compile(r'"([^",;\n]*)"')  # A comma in quotes is a decimal comma, and stays.
_MOST_LABEL_LINES = 4


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;]+", line)


@dataclass(frozen=True)
class _Layout:
    """What the start of a file tells: its lines of `labels`, and the first few `lines` below."""

    labels: list[str]
    lines: list[str]

    @classmethod
    def of(cls, head: bytes) -> "_Layout":
        lines = list(islice(head_contents(head), _MOST_LABEL_LINES + 7))
        if len(head) == HEAD_BYTES and 0 < len(lines) < _MOST_LABEL_LINES + 7:  # The last is cut.
            lines = lines[:-1] or [re.sub(r"[^\s,;]{1,99}$", "", lines[0])]
        labels = list(
            takewhile(
                lambda line: not any(map(_NUMBER_LIKE.match, _words(line))),
                lines[:_MOST_LABEL_LINES],
            )
        )
        return cls(labels, lines[len(labels) :][:7])

    @cached_property
    def is_complex(self) -> bool:
        return any(map(_IMAGINARY.search, self.lines[:1]))

    @cached_property
    def separator(self) -> str:
        """The character between the numbers, or "" for blanks.

        A comma among numbers that blanks separate is a decimal comma, which `parse` refuses.
        """
        first = "".join(self.lines[:1])
        has_commas = "," in first and all(len(part.split()) <= 1 for part in first.split(","))
        return ";" if ";" in first else "," if has_commas else ""

    def respell(self, text: str) -> str:
        """Return the text with blanks between its numbers, and within the complex ones."""
        text = _QUOTED.sub(r"\1", text) if '"' in text else text
        text = _IMAGINARY.sub("", text) if self.is_complex else text
        for mark in self.separator + "()" * self.is_complex:
            text = text.replace(mark, " ")
        return text

    @cached_property
    def rows(self) -> list[np.ndarray | None]:
        return [numbers_in(self.respell(line)) for line in self.lines]

    @property
    def widths(self) -> list[int]:
        """The numbers on each line, or 0 if it has anything else."""
        return [0 if row is None else len(row) for row in self.rows]


def recognises(head: bytes) -> bool:
    """Return whether the file begins with two equally long lines of numbers, or is one line."""
    layout = _Layout.of(head)
    widths = layout.widths[:2]
    if 0 in widths:  # If most words are numbers, `parse` will name the one that is not.
        words = [re.split(layout.separator or r"\s+", line) for line in layout.lines[:2]]
        numbers = sum(bool(_NUMBER_LIKE.match(word.strip())) for line in words for word in line)
        return len(words) == 2 and len(words[0]) == len(words[1]) < numbers > 2
    return widths == [1] or (len(set(widths)) == 1 and widths[0] > 1)


def is_table(head: bytes) -> bool:
    """Return whether all of the first few lines, two at least, have the same count of numbers."""
    widths = _Layout.of(head).widths
    return len(widths) > 1 and len(set(widths)) == 1 and widths[0] > 1


def read(file: File) -> list[Matrix]:
    """Return the matrix. Lines of three or four numbers are triplets, unless they make a square."""
    layout = _Layout.of(file.head)
    with Text(file, layout.respell) as text:
        width = on_root(file.comm, lambda: _width(text, layout))
        if width in (3, 4) and not _is_small_square(layout, width):
            rows, base = triplets(text, width, base=None)
            return [Matrix(rows, "triplet text", assumed=("indices from 1",) * base)]
        return [Matrix(_dense(text, width, 2 if layout.is_complex else 1), "dense text")]


def _width(text: Text, layout: _Layout) -> int:
    """Skip the labels, and count the numbers of the first row, which may outrun the head."""
    for _ in layout.labels:
        if re.match(r'("")?[,;].*\w', text.next_content("the labels")):
            raise at_line(text.line, "the first column has no label: save it without its index")
    line = text.next_content("the first row")
    if layout.separator and not all(map(str.strip, line.split(layout.separator)[:-1])):
        raise at_line(text.line, "a field is empty")
    width = len(parse(layout.respell(line), text.line).values)
    text.put_back(line)
    return width


def _is_small_square(layout: _Layout, width: int) -> bool:
    """Return whether these few lines are a dense matrix.

    Raises if they may be triplets just as well.
    """
    n = width // 2 if layout.is_complex else width
    if layout.widths != [width] * n or (layout.is_complex and width == 3):
        return False
    table = np.array(layout.rows)
    if ((table[:, :2] % 1 != 0) | (table[:, :2] < 0)).any():
        return True
    square = table.view(complex) if layout.is_complex else table
    if not np.allclose(square, square.conj().T, rtol=1e-5, atol=0):
        return False
    raise InputError(
        f"its {n} lines may be a dense matrix or triplets: save it as Matrix Market or .npy"
    )


def _dense(text: Text, width: int, parts: int) -> Rows:
    n = max(width // parts, 1)
    meaning = f"a row of a dense matrix of {n:,} columns"
    check_square(n, n, 0, text.comm)
    entries = Entries(n, complex if parts == 2 else float)

    def check(numbers: Numbers) -> None:
        numbers.expect(n * parts, meaning)
        for line in numbers.lines[numbers.start + numbers.firsts >= n * n * parts][:1]:
            raise at_line(line, f"the table has {n:,} columns and more rows, so it is not square")

    for numbers in text.body(n * n * parts, check):
        values = as_values(numbers.values.reshape(-1, parts))
        kept = np.flatnonzero(values)
        row, column = np.divmod(numbers.start // parts + kept, n)
        entries.add(row, column, values[kept])
    if (rows := text.count // (n * parts)) < n:
        raise InputError(f"the table is not square but {rows:,} x {n:,}; is it cut off?")
    return entries.assemble(text.comm)


def triplets(text: Text, width: int, base: int | None) -> tuple[Rows, int]:
    """Read the rest of a file as `row column value`, and return the matrix and its first index.

    A `width` of 4 adds an imaginary part.
    Without a `base`, indices count from 0 if there is a 0, and otherwise from 1. The largest gives
    the dimension. Repeated entries add, and one triangle alone is taken as Hermitian.
    """
    comm, pieces, first = text.comm, [], []
    meaning = "row, column, value" + ", imaginary part" * (width == 4)
    for numbers in text.body(width * MAX_ENTRIES, lambda numbers: numbers.expect(width, meaning)):
        with collective_errors(comm):
            where = np.add.outer(numbers.firsts, [0, 1])
            index = numbers.whole(where, base or 0, MAX_DIMENSION - 1, "index").astype(np.int32)
        pieces.append((index, as_values(numbers.values.reshape(-1, width)[:, 2:])))
        first += numbers.values[: width * (numbers.start == 0)].tolist()
    low = comm.allreduce(min(int(index.min(initial=1)) for index, _ in pieces), op=MPI.MIN)
    high = comm.allreduce(max(int(index.max(initial=0)) for index, _ in pieces), op=MPI.MAX)
    if base is None and comm.allreduce(first)[:3] == [high, high, text.count // width - 1]:
        raise InputError(
            "its first line may be an entry or the sizes, and it has no %%MatrixMarket banner: "
            "add the banner, or move that entry"
        )
    return assembled(pieces, low, high, text.count // width, comm), low


def assembled(
    pieces: list[tuple[np.ndarray, np.ndarray]], base: int, highest: int, count: int, comm: MPI.Comm
) -> Rows:
    """Return the matrix of `count` triplets, of which this rank has `pieces`: (indices, values)."""
    n = highest + 1 - base
    check_square(n, n, count, comm)
    entries = Entries(n, pieces[0][1].dtype)
    while pieces:
        index, value = pieces.pop()
        entries.add(index[:, 0] - base, index[:, 1] - base, value)
    rows = entries.assemble(comm)
    return mirrored(rows, np.conj) if is_triangle(rows) else rows

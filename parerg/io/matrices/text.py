"""Text files: rank 0 decodes them and deals out pieces, which all ranks parse."""

from __future__ import annotations

import codecs
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import IO, TypeVar

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import Ranges
from parerg.io.matrices.files import File, reading_errors
from parerg.io.matrices.numbers import BLANKS, COMMENT, Numbers, at_line, parse
from parerg.parallel.comm import alltoall, collective_errors
from parerg.parallel.runtime import MPI

T = TypeVar("T")

# The characters in a piece, and in the pieces of all ranks together, which rank 0 holds at once.
PIECE = 2**20
ROUND = 2**26
MAX_LINE = 2**24
# Blanks and comments are limited, so that a small compressed file cannot keep us reading.
MAX_PADDING = 2 * ROUND  # A round is read before its numbers are counted.
MAX_PADDING_PER_NUMBER = 1000
MAX_HEADER_LINES = 10**6


def encoding_of(head: bytes) -> str:
    """Return the encoding that a byte-order mark names, or that the zero bytes of UTF-16 betray."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8-sig"


def head_lines(head: bytes) -> list[str]:
    """Return the lines at the start of a text file. The last may be cut."""
    return _decoded(io.BytesIO(head), head).read().split("\n")


def content(line: str) -> str:
    """Return a line without its comment and outer blanks."""
    return COMMENT.sub("", line).strip(" \t\n" + BLANKS)


def head_contents(head: bytes) -> Iterator[str]:
    """Yield the `content` of each line at the start of a text file that has any."""
    return filter(None, map(content, head_lines(head)))


def _decoded(stream: IO[bytes], head: bytes) -> IO[str]:
    # Comments may be in any code page. Elsewhere a replaced character is refused as no number.
    return io.TextIOWrapper(stream, encoding_of(head), errors="replace", newline=None)


def deal(comm: MPI.Comm, items: Iterable[T]) -> Iterator[T | None]:
    """Hand rank 0's `items` to the ranks in turn. In the last round some may get None."""
    items = iter(items)
    while True:
        with collective_errors(comm):
            hand: list[T | None] = list(islice(items, comm.size)) if comm.rank == 0 else []
        if not comm.bcast(len(hand)):
            return
        yield comm.scatter(hand + [None] * (comm.size - len(hand)))


class Text:
    """An open text file. `body` is collective; the other methods are for rank 0 alone.

    `line` is the number of the last line that was read, and `count` that of the body's numbers.
    `respell` turns a piece of the body into numbers between blanks, and keeps its lines.
    """

    def __init__(self, file: File, respell: Callable[[str], str] = str) -> None:
        self.file, self.comm, self._respell = file, file.comm, respell
        self.line = self.count = self._length = 0
        self._returned = ""
        self._stack = ExitStack()
        with collective_errors(self.comm), reading_errors():
            if self.comm.rank == 0:
                self._stream = self._stack.enter_context(_decoded(file.open(), file.head))

    def __enter__(self) -> Text:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def next_line(self, wanted: str) -> str:
        """Return the next line, whatever it holds.

        If the file ends, the error names what is `wanted`.
        """
        line, self._returned = self._returned or self._rest_of_line(self.line + 1), ""
        if not line:
            raise InputError(f"the file ends before {wanted}")
        self.line += 1
        if self.line > MAX_HEADER_LINES:
            raise at_line(self.line, f"the header is over the limit of {MAX_HEADER_LINES:,} lines")
        return line

    def next_content(self, wanted: str) -> str:
        """Return the next line that is neither blank nor a comment."""
        while not (line := content(self.next_line(wanted))):
            pass
        return line

    def next_numbers(self, width: int, wanted: str) -> Numbers:
        """Return the numbers on the next line that has any, of which there must be `width`."""
        numbers = parse(self.next_content(wanted), self.line)
        numbers.expect(width, wanted)
        return numbers

    def put_back(self, line: str) -> None:
        """Have the line that was just read come again."""
        self._returned = line.removesuffix("\n") + "\n"
        self.line -= 1

    def parsed(self) -> Iterator[Numbers]:
        """Yield the numbers in the rest of the file, all on this rank and in their order."""
        for text, line in self.pieces(whole_lines=True):
            numbers = replace(parse(text, line), start=self.count)
            self.count += len(numbers.values)
            yield numbers

    def body(self, most: int, check: Callable[[Numbers], None] | None = None) -> Iterator[Numbers]:
        """Yield this rank's pieces of the rest of the file. Every rank gets equally many.

        There may be `most` numbers in all. `check` judges the lines of a piece; without it, line
        breaks mean nothing.
        """
        for piece in deal(self.comm, self.pieces(whole_lines=check is not None)):
            with collective_errors(self.comm):
                numbers = parse(self._respell(piece[0]), piece[1]) if piece else parse("")
            counts = self.comm.allgather(len(numbers.values))
            numbers = replace(numbers, start=self.count + sum(counts[: self.comm.rank]))
            self.count += sum(counts)
            with collective_errors(self.comm):
                if check is not None:
                    check(numbers)
                if numbers.start <= most < numbers.start + len(numbers.values):
                    line = numbers.line_of(most - numbers.start)
                    raise at_line(line, "there are more entries than the header announces")
            yield numbers

    def table(self, rows: int, width: int, meaning: str) -> Iterator[Numbers]:
        """Yield the `body` of a file with exactly `rows` more lines of `width` numbers."""
        self.require(rows * width, f"{rows:,} entries")
        yield from self.body(rows * width, lambda numbers: numbers.expect(width, meaning))
        if self.count < rows * width:
            raise cut_off(self.count // width, rows, "entries")

    def require(self, numbers: int, claim: str) -> None:
        """Refuse a header whose `claim` takes more numbers than the file has room for."""
        self.file.require(2 * numbers - 1, claim)

    def pieces(self, whole_lines: bool) -> Iterator[tuple[str, int]]:
        """Yield the rest of the text in pieces, each with the number of its first line.

        A piece ends with a line or, unless `whole_lines` are asked for, with a word.
        """
        size = min(PIECE, ROUND // self.comm.size)
        carried, self._returned = self._returned, ""
        while text := carried + self._read(self._stream.read, size):
            last = text[text.rfind("\n") + 1 :]
            cut = max(last.rfind(" "), last.rfind("\t")) + 1
            carried = ""
            if cut and not whole_lines and not COMMENT.search(last):
                carried = last[cut:]
                text = text.removesuffix(carried)
            elif last:
                text += self._rest_of_line(self.line + text.count("\n") + 1)
            yield text, self.line + 1
            self.line += text.count("\n")

    def _rest_of_line(self, line: int) -> str:
        rest = self._read(self._stream.readline, MAX_LINE + 1)
        if len(rest) > MAX_LINE:
            raise at_line(line, f"it is longer than the limit of {MAX_LINE:,} characters")
        return rest

    def _read(self, method: Callable[[int], str], size: int) -> str:
        with reading_errors():
            text = method(size)
        self._length += len(text)
        self.file.check_unpacked(self._length)
        if self._length > MAX_PADDING + MAX_PADDING_PER_NUMBER * self.count:
            raise at_line(self.line, "the blanks and comments up to here are over the limit")
        return text


def cut_off(found: int, announced: int, things: str) -> InputError:
    """Return the error for a file that holds less than its header says."""
    return InputError(
        f"the file ends after {found:,} of the {announced:,} {things} that its header announces"
    )


def as_values(columns: np.ndarray) -> np.ndarray:
    """Return the values in one column, or in a real and an imaginary column."""
    return np.array(columns, order="C").view(complex if columns.shape[1] == 2 else float)[:, 0]


def array_among(
    pieces: list[tuple[int, np.ndarray]], offset: int, dtype: type, comm: MPI.Comm
) -> Ranges:
    """Return a reader of ranges of an array that begins at number `offset` of a text.

    Each rank holds `pieces` of the text's numbers, each with the place of its first. The reader is
    collective, and fetches a range from the ranks that hold it.
    """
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

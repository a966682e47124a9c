"""ELSI's binary CSC file, with a header and pointers of 4 or 8 bytes."""

from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import check_square, compressed_rows, transposed
from parerg.io.matrices.binary import array_at, content_length, words, wrong_length
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.output import once, packed, row_starts, write_sections
from parerg.models.limits import check_limits

NAME = "ELSI CSC"
_VERSION = 170915
_UNSET = -910910
_HEADER_WORDS = 16


def recognises(head: bytes) -> bool:
    """Return whether the file begins with ELSI's version."""
    return _word(head) is not None


def read(file: File) -> list[Matrix]:
    """Return the matrix and its electron count."""
    word = _word(file.head)
    assert word is not None
    if not (header := words(file.head, word, _HEADER_WORDS)):
        raise InputError("the file is cut off inside its header")
    is_complex, n, electrons, entries = header[2:6]
    if is_complex not in (0, 1):
        raise InputError(f"the type of value is {is_complex}, neither 0 (real) nor 1 (complex)")
    check_limits(n, entries)
    order, width = word[0], int(word[-1])
    indices_at = (_HEADER_WORDS + n) * width
    values_at = indices_at + 4 * entries
    end = values_at + entries * (16 if is_complex else 8)
    file.require(end, f"{n:,} columns and {entries:,} entries")
    if (length := content_length(file, end)) != end:
        raise wrong_length(length, end)
    check_square(n, n, entries, file.comm)

    def pointers(start: int, stop: int) -> np.ndarray:
        """Return the columns' starts, with the end of the last, which the file leaves out."""
        starts = array_at(file, _HEADER_WORDS * width, word)(start, min(stop, n))
        return np.append(starts, entries + 1) if stop > n else starts

    indices = array_at(file, indices_at, f"{order}i4")
    values = array_at(file, values_at, order + ("c16" if is_complex else "f8"))
    columns = compressed_rows(n, entries, (pointers, indices, values), file.comm, base=1)
    return [Matrix(transposed(columns), NAME, float(electrons) if electrons > 0 else None)]


def write(path: Path, matrix: Matrix) -> None:
    """Write the newer, 8-byte layout. An electron count that is not whole is left unset."""
    columns, comm = transposed(matrix.rows), matrix.rows.comm
    starts, entries = row_starts(columns)
    is_complex = columns.local.dtype.kind == "c"
    electrons = matrix.electrons if matrix.electrons and matrix.electrons % 1 == 0 else _UNSET
    header = np.full(_HEADER_WORDS, _UNSET, "<i8")
    header[[0, 2, 3, 4, 5]] = _VERSION, is_complex, columns.n, electrons, entries
    sections = [
        once(comm, header.tobytes()),
        packed(starts + 1, "<i8"),
        packed(columns.local.indices + 1, "<i4"),
        packed(columns.local.data, "<c16" if is_complex else "<f8"),
    ]
    write_sections(path, sections, comm)


def _word(head: bytes) -> str | None:
    """Return the type of the header's integers.

    Only the right one shows the version and an unset word.
    """
    types = ("<i8", "<i4", ">i8", ">i4")
    return next((word for word in types if words(head, word, 2) == [_VERSION, _UNSET]), None)

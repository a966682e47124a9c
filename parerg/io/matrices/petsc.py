"""PETSc's binary matrix file, from a build with any index width and any scalar type."""

from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import check_square, compressed_rows, dense_rows, pointers_from
from parerg.io.matrices.binary import array_at, content_length, words, wrong_length
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.output import check_32_bits, once, packed, write_sections
from parerg.models.limits import check_limits
from parerg.parallel.runtime import PETSc

NAME = "PETSc binary"
_MATRIX = 1211216
_VECTOR = 1211214
_DENSE = -1


def recognises(head: bytes) -> bool:
    """Return whether the file begins with the class number of a Mat."""
    return _word(head) is not None


def read(file: File) -> list[Matrix]:
    """Return the matrix, which vectors may follow."""
    word, comm = _word(file.head), file.comm
    assert word is not None
    if not (header := words(file.head, word, 4)):
        raise InputError("the file is cut off inside its header")
    _, n, m, stored = header
    width, dense = int(word[-1]), stored == _DENSE
    entries = n * m if dense else stored
    check_limits(n, entries)
    values_at = width * (4 if dense else 4 + n + entries)
    file.require(values_at + 4 * entries, f"{n:,} rows and {entries:,} entries")
    values = array_at(file, values_at, _scalar(file, word, values_at, entries))
    check_square(n, m, entries, comm)
    if dense:
        return [Matrix(dense_rows(n, values, comm), NAME)]
    pointers = pointers_from(array_at(file, 4 * width, word), comm)
    columns = array_at(file, (4 + n) * width, word)
    return [Matrix(compressed_rows(n, entries, (pointers, columns, values), comm), NAME)]


def write(path: Path, matrix: Matrix) -> None:
    """Write for the PETSc in use. A complex matrix has complex values whatever that is."""
    local, comm = matrix.rows.local, matrix.rows.comm
    entries = comm.allreduce(local.nnz)
    word = f">i{np.dtype(PETSc.IntType).itemsize}"
    if word == ">i4":
        check_32_bits(path, entries)
    is_complex = np.result_type(local.dtype, PETSc.ScalarType).kind == "c"
    sections = [
        once(comm, np.array([_MATRIX, matrix.rows.n, matrix.rows.n, entries], word).tobytes()),
        packed(np.diff(local.indptr), word),
        packed(local.indices, word),
        packed(local.data, ">c16" if is_complex else ">f8"),
    ]
    write_sections(path, sections, comm)


def _word(head: bytes) -> str | None:
    return next((word for word in (">i4", ">i8") if words(head, word, 1) == [_MATRIX]), None)


def _scalar(file: File, word: str, values_at: int, entries: int) -> str:
    """Return the type of the values, which end with the file or where another object begins."""
    ends = {values_at + np.dtype(dtype).itemsize * entries: dtype for dtype in (">c16", ">f8")}
    width = int(word[-1])
    length = content_length(file, max(ends) + width)
    for end in sorted(ends):
        following = array_at(file, end, word)(0, 1)[0] if end + width <= length else None
        if following == _MATRIX:
            raise InputError("it holds several matrices; write each to a file of its own")
        if length == end or following == _VECTOR:
            return ends[end]
    if length == values_at + 4 * entries:
        raise InputError("it is cut off, or was written in single precision, which is not read")
    raise wrong_length(length, *sorted(ends))

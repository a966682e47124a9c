"""The files of `scipy.sparse.save_npz`: CSR, CSC, COO, BSR and DIA."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from parerg.errors import InputError
from parerg.io.matrices import assembly
from parerg.io.matrices.assembly import Ranges, checked_indices
from parerg.io.matrices.binary import array_in
from parerg.io.matrices.files import DEFLATE_RATIO, File, reading_errors
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.output import funnel, once, packed, row_starts
from parerg.linalg.rows import Rows
from parerg.parallel.comm import on_root, own_range

NAME = "SciPy npz"
_WHOLE, _NUMBERS = "iu", "biufc"


def recognises(head: bytes) -> bool:
    """Return whether this is a zip archive."""
    return head.startswith(b"PK\x03\x04")


def read(file: File) -> list[Matrix]:
    """Return the matrix. Each rank unpacks the arrays as a stream, and keeps its own part."""
    kind = _Array.find(file, "format", "SU", 0).whole(64).item()
    kind = kind.decode("ascii", "replace") if isinstance(kind, bytes) else kind
    shape = _Array.find(file, "shape", _WHOLE, 1).whole(16).tolist()
    if kind not in _READERS or len(shape) != 2:
        raise InputError(f"it holds no matrix in one of SciPy's forms {', '.join(_READERS)}")
    reader, axes = _READERS[kind]
    data = _Array.find(file, "data", _NUMBERS, axes)
    assembly.check_square(shape[0], shape[1], data.size, file.comm)
    return [Matrix(reader(file, shape[0], data), NAME)]


def write(path: Path, matrix: Matrix) -> None:
    """Write CSR, uncompressed."""
    local, n, comm = matrix.rows.local, matrix.rows.n, matrix.rows.comm
    starts, entries = row_starts(matrix.rows)
    pointers = np.append(starts, entries) if comm.rank == comm.size - 1 else starts
    word = "<i4" if entries < 2**31 else "<i8"
    value = "<c16" if local.dtype.kind == "c" else "<f8"
    members = {
        "format": ("|S3", (), once(comm, b"csr")),
        "shape": ("<i8", (2,), once(comm, np.array([n, n], "<i8").tobytes())),
        "indptr": (word, (n + 1,), packed(pointers, word)),
        "indices": (word, (entries,), packed(local.indices, word)),
        "data": (value, (entries,), packed(local.data, value)),
    }
    sections = []
    for dtype, shape, section in members.values():
        header = io.BytesIO()
        npy.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
        sections.append(once(comm, header.getvalue()) + section)

    def pack(temporary: Path, pieces: Iterator[tuple[int, bytes]]) -> None:
        with zipfile.ZipFile(temporary, "w") as archive:
            for number, group in groupby(pieces, key=lambda piece: piece[0]):
                with archive.open(f"{list(members)[number]}.npy", "w", force_zip64=True) as member:
                    member.writelines(piece for _, piece in group)

    funnel(path, sections, comm, pack)


@contextmanager
def _member(file: File, name: str) -> Iterator[IO[bytes]]:
    try:
        with reading_errors(), file.open() as stream, zipfile.ZipFile(stream) as archive:
            if f"{name}.npy" not in archive.namelist():
                raise InputError(
                    f"it has no array {name}, so scipy.sparse.save_npz did not write it"
                )
            with archive.open(f"{name}.npy") as member:
                yield member
    except InputError:
        raise
    except Exception as error:  # zipfile and NumPy raise many kinds for damage.
        raise InputError(f"its array {name} is damaged ({str(error)[:80]!r})") from None


@dataclass(frozen=True)
class _Array:
    """One of the archive's arrays. All methods are collective."""

    shape: tuple[int, ...]
    itemsize: int
    ranges: Ranges

    @classmethod
    def find(cls, file: File, name: str, kinds: str, axes: int) -> "_Array":
        def header() -> tuple[tuple[int, ...], bool, np.dtype, int]:
            with _member(file, name) as member:
                old = npy.read_magic(member) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, fortran, dtype = read_header(member)
                return shape, fortran, dtype, member.tell()

        shape, fortran, dtype, offset = on_root(file.comm, header)
        if (
            dtype.kind not in kinds
            or dtype.itemsize < 1
            or len(shape) != axes
            or min(shape, default=0) < 0
        ):
            raise InputError(f"its array {name} has the wrong shape or type")
        if fortran:
            raise InputError(f"its array {name} is in Fortran's order; save the matrix as CSR")
        claimed = math.prod(shape) * dtype.itemsize
        file.require(claimed // DEFLATE_RATIO, f"{claimed:,} bytes in the array {name}")
        ranges = array_in(lambda: _member(file, name), offset, dtype, file.comm)
        return cls(shape, dtype.itemsize, ranges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self, most_bytes: int) -> np.ndarray:
        if self.size * self.itemsize > most_bytes:
            raise InputError("one of its small arrays is too long")
        return self.ranges(0, self.size)


def _indices(file: File, name: str, length: int) -> Ranges:
    array = _Array.find(file, name, _WHOLE, 1)
    if array.size != length:
        raise InputError(f"its array {name} has {array.size:,} items instead of {length:,}")
    return array.ranges


def _csr(file: File, n: int, data: _Array) -> Rows:
    arrays = _indices(file, "indptr", n + 1), _indices(file, "indices", data.size), data.ranges
    return assembly.compressed_rows(n, data.size, arrays, file.comm)


def _csc(file: File, n: int, data: _Array) -> Rows:
    return assembly.transposed(_csr(file, n, data))


def _coo(file: File, n: int, data: _Array) -> Rows:
    share = own_range(data.size, file.comm)
    row, column = (
        checked_indices(_indices(file, name, data.size)(*share), n, file.comm)
        for name in ("row", "col")
    )
    return Rows.from_entries(n, row, column, assembly.as_double(data.ranges(*share)), file.comm)


def _bsr(file: File, n: int, data: _Array) -> Rows:
    blocks, height, width = data.shape
    if not height * width or n % height or n % width:
        raise InputError(f"blocks of {height} x {width} do not fill the matrix")
    pointers = _indices(file, "indptr", n // height + 1)
    indptr = assembly.own_pointers(n // height, blocks, pointers, file.comm, 0)
    first, last = int(indptr[0]), int(indptr[-1])
    across = checked_indices(_indices(file, "indices", blocks)(first, last), n // width, file.comm)
    down = np.repeat(np.arange(*own_range(n // height, file.comm)), np.diff(indptr))
    value = assembly.as_double(data.ranges(first * height * width, last * height * width))
    block, i, j = np.unravel_index(np.arange(len(value)), (max(last - first, 1), height, width))
    return Rows.from_entries(
        n, down[block] * height + i, across[block] * width + j, value, file.comm
    )


def _dia(file: File, n: int, data: _Array) -> Rows:
    diagonals, length = data.shape
    start, stop = own_range(data.size, file.comm)
    value = assembly.as_double(data.ranges(start, stop))
    diagonal, column = np.divmod(np.arange(start, stop), max(length, 1))
    needed = (int(diagonal[0]), int(diagonal[-1]) + 1) if len(diagonal) else (0, 0)
    shifts = _indices(file, "offsets", diagonals)(*needed).astype(float)
    row = column - shifts[diagonal - needed[0]]
    kept = (row >= 0) & (row < n) & (column < n) & (value != 0)
    return Rows.from_entries(n, row[kept], column[kept], value[kept], file.comm)


_READERS: dict[str, tuple[Callable[[File, int, _Array], Rows], int]] = {
    "csr": (_csr, 1),
    "csc": (_csc, 1),
    "coo": (_coo, 1),
    "bsr": (_bsr, 3),
    "dia": (_dia, 2),
}

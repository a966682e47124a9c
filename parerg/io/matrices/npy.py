"""NumPy's .npy: one dense matrix, or a stack of them along the first axis."""

import io
import math
import warnings

import numpy as np
from numpy.lib import format as npy

from parerg.errors import InputError
from parerg.io.matrices.assembly import check_square, dense_rows, transposed
from parerg.io.matrices.binary import array_in, content_length, wrong_length
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import MAX_MATRICES, Matrix
from parerg.linalg.rows import Rows

NAME = "NumPy npy"


def recognises(head: bytes) -> bool:
    """Return whether the file begins with NumPy's mark."""
    return head.startswith(b"\x93NUMPY")


def read(file: File) -> list[Matrix]:
    """Return the matrix, or each matrix of a stack, without its zeros."""
    shape, fortran, dtype, offset = _header(file.head)
    if dtype.kind not in "biufc" or len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(
            f"it holds an array of the shape {shape!s:.60} and the type {dtype!s:.40}, not numbers "
            "of the shape (n, n) or (matrices, n, n)"
        )
    end = offset + math.prod(shape) * dtype.itemsize
    file.require(end, f"the shape {shape!s:.60}")
    count, n = math.prod(shape[:-2]), shape[-1]
    check_square(shape[-2], n, 0, file.comm)
    if count > MAX_MATRICES:
        raise InputError(f"{count:,} matrices are over the limit of {MAX_MATRICES:,}")
    if (length := content_length(file, end)) != end:
        raise wrong_length(length, end)
    values = array_in(file.open, offset, dtype, file.comm)

    def matrix(k: int) -> Rows:
        if fortran:  # Columns follow each other, and the matrices of a stack are interleaved.
            columns = dense_rows(n, lambda a, b: values(a * count, b * count)[k::count], file.comm)
            return transposed(columns)
        return dense_rows(n, lambda a, b: values(k * n * n + a, k * n * n + b), file.comm)

    return [Matrix(matrix(k), NAME) for k in range(count)]


def _header(head: bytes) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """Return the shape, whether the order is Fortran's, the type, and where the values begin."""
    stream = io.BytesIO(head)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(stream)
    except Exception:  # NumPy raises many kinds for damage.
        raise InputError("its header is cut off or damaged") from None
    return shape, fortran, dtype, stream.tell()

"""Binary files, of which every rank reads the ranges that it needs."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import IO

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import Ranges
from parerg.io.matrices.files import BLOCK_BYTES, File, reading_errors
from parerg.parallel.comm import collective_errors, on_root
from parerg.parallel.runtime import MPI


def words(head: bytes, dtype: str, count: int) -> list[int]:
    """Return the first `count` integers of a file, or none if it is shorter."""
    if len(head) < count * np.dtype(dtype).itemsize:
        return []
    return np.frombuffer(head, dtype, count).tolist()


def content_length(file: File, most: int) -> int:
    """Return the decompressed length, or some number above `most` if it is longer. Collective."""

    def count() -> int:
        length = 0
        for block in file.blocks():
            length += len(block)
            if length > most:
                break
        return length

    return on_root(file.comm, count) if file.compression else file.size


def wrong_length(length: int, *expected: int) -> InputError:
    """Return the error for a file whose length is none that its header allows."""
    state = "is cut off" if length < max(expected) else "is too long"
    allowed = " or ".join(f"{size:,}" for size in expected)
    return InputError(f"the file {state}: its header calls for {allowed} bytes")


def array_at(file: File, offset: int, dtype: str) -> Ranges:
    """Return a reader of ranges of the array that begins at byte `offset` of the file."""
    return array_in(file.open, offset, np.dtype(dtype), file.comm)


def array_in(
    opened: Callable[[], AbstractContextManager[IO[bytes]]],
    offset: int,
    dtype: np.dtype,
    comm: MPI.Comm,
) -> Ranges:
    """Return a reader of ranges of the array that begins at byte `offset` of a stream.

    A compressed stream is unpacked from its start to the end of each range.
    """

    def ranges(start: int, stop: int) -> np.ndarray:
        # It grows with what arrives, since a header may claim more than there is.
        data, size = bytearray(), (stop - start) * dtype.itemsize
        with collective_errors(comm), reading_errors(), opened() as stream:
            if size:
                stream.seek(offset + start * dtype.itemsize)
            while len(data) < size:
                block = stream.read(min(BLOCK_BYTES, size - len(data)))
                if not block:
                    raise InputError("the file is cut off")
                data += block
        return np.frombuffer(data, dtype)

    return ranges

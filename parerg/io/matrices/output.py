"""Writing a file in sections: every rank encodes its rows, and rank 0 writes them in turn."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.atomic import replacing
from parerg.io.matrices.files import COMPRESSORS
from parerg.io.paths import writing_errors
from parerg.linalg.rows import Rows
from parerg.parallel.comm import collective_errors, offsets
from parerg.parallel.runtime import MPI

# This rank's pieces of a stretch of the file, in which the ranks' pieces follow one another.
Section = list[bytes]

BATCH = 2**16


def once(comm: MPI.Comm, data: bytes) -> Section:
    """Return a section of the file that holds `data` once, whatever the number of ranks."""
    return [data] if comm.rank == 0 else []


def packed(array: np.ndarray, dtype: str) -> Section:
    """Return a section of binary numbers."""
    return [array[k : k + BATCH].astype(dtype).tobytes() for k in range(0, len(array), BATCH)]


def printed(*columns: np.ndarray) -> Section:
    """Return a section of text, whose line k has item k of every column.

    Each number has the fewest digits that give back its every bit.
    """
    line = " ".join(["{!r}"] * len(columns)) + "\n"
    batches = (
        [column[k : k + BATCH].tolist() for column in columns]
        for k in range(0, len(columns[0]), BATCH)
    )
    return ["".join(map(line.format, *batch)).encode() for batch in batches]


def real_columns(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the values, or their real and imaginary parts."""
    return (values.real, values.imag) if values.dtype.kind == "c" else (values,)


def row_starts(rows: Rows) -> tuple[np.ndarray, int]:
    """Return where this rank's rows start among all entries, and the number of those."""
    before = offsets(rows.comm.allgather(rows.local.nnz))
    return rows.local.indptr[:-1].astype(np.int64) + before[rows.comm.rank], int(before[-1])


def check_32_bits(path: Path, count: int) -> None:
    """Refuse a count that a format with 32-bit integers cannot hold."""
    if count >= 2**31:
        raise InputError(f"cannot write {path}: the matrix is too large for this format; use .h5")


def write_sections(path: Path, sections: list[Section], comm: MPI.Comm) -> None:
    """Write the sections end to end, compressed if the name of the file says so."""
    if library := COMPRESSORS.get(path.suffix.lower()):
        options = {"compresslevel": 6, "mtime": 0} if path.suffix.lower() == ".gz" else {}
        for section in sections:
            section[:] = [library.compress(piece, **options) for piece in section]

    def write(temporary: Path, pieces: Iterator[tuple[int, bytes]]) -> None:
        with temporary.open("wb") as stream:
            stream.writelines(piece for _, piece in pieces)

    funnel(path, sections, comm, write)


def funnel(
    path: Path,
    sections: list[Section],
    comm: MPI.Comm,
    write: Callable[[Path, Iterator[tuple[int, bytes]]], None],
) -> None:
    """Have rank 0 `write` a new file from all pieces in order, each with its section's number."""
    counts = comm.allgather([len(section) for section in sections])

    def arriving() -> Iterator[tuple[int, bytes]]:
        for number, section in enumerate(sections):
            yield from ((number, piece) for piece in section)
            for rank in range(1, comm.size):
                yield from ((number, line.recv(source=rank)) for _ in range(counts[rank][number]))

    line = comm.Dup()
    try:
        with replacing(path, comm) as temporary, collective_errors(comm), writing_errors(path):
            if comm.rank:
                for section in sections:
                    for piece in section:
                        line.ssend(piece, dest=0)
            else:
                pieces = arriving()
                try:
                    write(temporary, pieces)
                finally:
                    for _ in pieces:  # After a failure the others are still waiting to send.
                        pass
    finally:
        line.Free()

"""parerg's own matrix file: CSR arrays with checksums, in HDF5."""

from functools import partial
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.arrays import shifts_to_meta
from parerg.io.hdf5 import open_state, write_state
from parerg.io.matrices.assembly import check_square, compressed_rows, pointers_from
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix, checked_notes
from parerg.io.stored import VERSIONS, StoredFile
from parerg.methods.contract import State
from parerg.parallel.comm import collective_errors, on_root

NAME = "parerg HDF5"
KIND = "matrix"
_KINDS_OF_NUMBER = {"counts": "iu", "columns": "iu", "values": "fc"}


def recognises(head: bytes) -> bool:
    """Return whether this is an HDF5 file."""
    return head.startswith(b"\x89HDF\r\n\x1a\n")


def read(file: File) -> list[Matrix]:
    """Return the matrix. Each rank verifies a share of the file, and reads its own rows."""
    comm = file.comm

    def ranges(name: str, start: int, stop: int) -> np.ndarray:
        with collective_errors(comm):
            return stored.read(name, start, stop)

    with file.on_each_node() as path:
        n, entries = on_root(comm, lambda: _size(path))
        check_square(n, n, entries, comm)
        with open_state(path, comm, KIND) as stored:
            counts, columns, values = (partial(ranges, name) for name in _KINDS_OF_NUMBER)
            rows = compressed_rows(n, entries, (pointers_from(counts, comm), columns, values), comm)
    return [Matrix(rows, NAME, **checked_notes(stored.meta))]


def write(path: Path, matrix: Matrix) -> None:
    """Write the matrix and its notes. Each rank writes its own rows."""
    local = matrix.rows.local
    arrays = {
        "counts": np.diff(local.indptr).astype(np.int32),
        "columns": local.indices.astype(
            np.int32 if local.shape[1] < 2**31 else np.int64, copy=False
        ),
        "values": local.data,
    }
    state = State({"n": matrix.rows.n, **matrix.notes(), **shifts_to_meta(matrix.rows)}, arrays)
    write_state(path, state, matrix.rows.comm, KIND, VERSIONS[KIND])


def _size(path: Path) -> tuple[int, int]:
    """Return the dimension and the number of entries, without verifying the checksums."""
    with StoredFile(path, KIND) as stored:
        if "shifts" in stored.meta:
            raise InputError("the matrix is not square: it holds the blocks of several cells")
        for name, kinds in _KINDS_OF_NUMBER.items():
            if len(stored.shape(name)) != 1 or stored.read(name, 0, 0).dtype.kind not in kinds:
                raise InputError(f"the array {name} has the wrong shape or type")
        claimed = sum(
            np.prod(stored.shape(name), dtype=float) * stored.read(name, 0, 0).itemsize
            for name in stored.checksums
        )
        if claimed > path.stat().st_size:
            raise InputError(f"its arrays claim {claimed:,.0f} bytes, more than the file holds")
        if stored.length("columns") != stored.length("values"):
            raise InputError("the arrays columns and values differ in length")
        return stored.length("counts"), stored.length("values")

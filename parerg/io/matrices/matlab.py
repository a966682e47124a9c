"""MATLAB's .mat files, versions 5 to 7.3, through SciPy or h5py in a child of rank 0."""

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import Entries, check_square, checked_indices
from parerg.io.matrices.child import arrays_from
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import MAX_MATRICES, Matrix
from parerg.linalg.rows import Rows
from parerg.parallel.comm import on_root
from parerg.parallel.memory import available
from parerg.parallel.runtime import MPI

NAME = "MATLAB mat"


def recognises(head: bytes) -> bool:
    """Return whether the file has the header of version 5 or later."""
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")


def read(file: File) -> list[Matrix]:
    """Return the file's only square matrix, or the one called H with the S beside it.

    Each page of an n x n x pages array is a channel.
    """
    comm, arrays, room = file.comm, dict[str, np.ndarray](), available(file.comm).one_rank

    def load() -> dict[str, tuple[int, int, np.dtype]]:
        with file.unpacked(MPI.COMM_SELF) as path:
            arrays.update(arrays_from("matlab_export.py", "SciPy or h5py", path, str(room)))
        names = [name for name in "HS" if name in arrays]
        return {name: (*arrays[name].tolist(), arrays[f"{name}_value"].dtype) for name in names}

    def matrices(name: str, n: int, pages: int, dtype: np.dtype) -> list[Rows]:
        none = np.empty(0, np.int64)
        page, row, column, value = (
            arrays.pop(f"{name}_{part}", none) for part in ("page", "row", "column", "value")
        )
        check_square(n, n, comm.bcast(len(value)), comm)
        if pages > MAX_MATRICES:
            raise InputError(f"{pages:,} matrices are over the limit of {MAX_MATRICES:,}")
        row, column = (checked_indices(index, n, comm) for index in (row, column))
        ends, found = np.searchsorted(page, np.arange(pages + 1)), []
        for own in map(slice, ends[:-1], ends[1:]):
            entries = Entries(n, dtype)
            entries.add(row[own], column[own], value[own])
            found.append(entries.assemble(comm))
        return found

    stacks = {name: matrices(name, *form) for name, form in on_root(comm, load).items()}
    H, S = stacks["H"], stacks.get("S", [])
    if len(S) not in (0, 1, len(H)):
        raise InputError(f"its S has {len(S)} pages, and its H {len(H)}")
    return [Matrix(rows, NAME, overlap=S[k % len(S)] if S else None) for k, rows in enumerate(H)]

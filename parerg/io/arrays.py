"""Distributed matrices and shared arrays as pieces of a `State`, for any number of ranks."""

from typing import Any

import numpy as np
from scipy import sparse

from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.methods.contract import Stored, read_part
from parerg.parallel.comm import offsets, own_range
from parerg.parallel.runtime import MPI


def pack_rows(name: str, A: Rows) -> dict[str, np.ndarray]:
    """The entries in each row, and then all columns and values, row by row."""
    return {
        f"{name}/counts": np.diff(A.local.indptr),
        f"{name}/columns": A.local.indices,
        f"{name}/values": A.local.data,
    }


def shifts_to_meta(A: Rows) -> dict[str, Any]:
    """What a state of periodic matrices, which share their shifts, adds to its `meta`."""
    return {"shifts": A.shifts.tolist()} if isinstance(A, PeriodicRows) else {}


def unpack_matrix(name: str, stored: Stored, comm: MPI.Comm, rows: int | None = None) -> Rows:
    """As `unpack_rows`, but periodic if the state has shifts."""
    if "shifts" not in stored.meta:
        return unpack_rows(name, stored, comm, rows)
    shifts = np.array(stored.meta["shifts"], np.int64)
    A = unpack_rows(name, stored, comm, rows, len(shifts))
    return PeriodicRows(A.local, A.cuts, comm, shifts)


def unpack_rows(
    name: str, stored: Stored, comm: MPI.Comm, rows: int | None = None, blocks: int = 1
) -> Rows:
    """The inverse of `pack_rows` for so many square `blocks`. `rows` is as in `read_share`."""
    indptr = offsets(read_share(f"{name}/counts", stored, comm, rows))
    values = read_part(f"{name}/values", stored, indptr[-1], comm)
    columns = read_part(f"{name}/columns", stored, indptr[-1], comm)
    shape = (len(indptr) - 1, blocks * stored.length(f"{name}/counts"))
    return Rows.from_local(sparse.csr_matrix((values, columns, indptr), shape=shape), comm)


def read_share(name: str, stored: Stored, comm: MPI.Comm, rows: int | None = None) -> np.ndarray:
    """This rank's share of an array: so many `rows`, or else an even one."""
    if rows is not None:
        return read_part(name, stored, rows, comm)
    return stored.read(name, *own_range(stored.length(name), comm))

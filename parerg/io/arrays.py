"""Distributed matrices and shared arrays as pieces of a `State`, for any number of ranks."""

import numpy as np
from scipy import sparse

from parerg.linalg.comm import even_cuts, offsets
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI
from parerg.methods.contract import Stored


def pack_rows(name: str, A: Rows) -> dict[str, np.ndarray]:
    """The entries in each row, and then all columns and values, row by row."""
    return {
        f"{name}/counts": np.diff(A.local.indptr),
        f"{name}/columns": A.local.indices,
        f"{name}/values": A.local.data,
    }


def unpack_rows(name: str, stored: Stored, comm: MPI.Comm) -> Rows:
    """The inverse of `pack_rows`, with the rows divided evenly."""
    indptr = offsets(read_share(f"{name}/counts", stored, comm))
    start, stop = offsets(comm.allgather(indptr[-1]))[comm.rank : comm.rank + 2]
    values, columns = (stored.read(f"{name}/{part}", start, stop) for part in ("values", "columns"))
    shape = (len(indptr) - 1, stored.length(f"{name}/counts"))
    return Rows.from_local(sparse.csr_matrix((values, columns, indptr), shape=shape), comm)


def read_share(name: str, stored: Stored, comm: MPI.Comm) -> np.ndarray:
    """This rank's even share of an array."""
    start, stop = even_cuts(stored.length(name), comm.size)[comm.rank : comm.rank + 2]
    return stored.read(name, start, stop)


def once(array: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """This rank's piece of an array that all ranks hold."""
    return array if comm.rank == 0 else array[:0]

"""Distributed matrices and shared arrays as pieces of a `State`, for any number of ranks."""

import numpy as np
from scipy import sparse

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


def unpack_rows(name: str, stored: Stored, comm: MPI.Comm) -> Rows:
    """The inverse of `pack_rows`, with the rows divided evenly."""
    indptr = offsets(read_share(f"{name}/counts", stored, comm))
    values = read_part(f"{name}/values", stored, indptr[-1], comm)
    columns = read_part(f"{name}/columns", stored, indptr[-1], comm)
    shape = (len(indptr) - 1, stored.length(f"{name}/counts"))
    return Rows.from_local(sparse.csr_matrix((values, columns, indptr), shape=shape), comm)


def read_share(name: str, stored: Stored, comm: MPI.Comm) -> np.ndarray:
    """This rank's even share of an array."""
    return stored.read(name, *own_range(stored.length(name), comm))

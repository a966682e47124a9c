"""The form in which the Chebyshev kernels take a Hamiltonian."""

import numpy as np
from scipy import sparse

from parerg.linalg.kernels import LANES, Record
from parerg.linalg.rows import Rows
from parerg.parallel.runtime import PETSc


def scaled(H: Rows, low: float, high: float) -> sparse.csr_matrix:
    """This rank's rows of the matrix with [low, high] mapped to [-1, 1]."""
    identity = sparse.eye(*H.local.shape, k=H.start, format="csr")
    return (H.local - (low + high) / 2 * identity) * (2 / (high - low))


def doubled(H: Rows, low: float, high: float) -> Rows:
    """Twice the `scaled` matrix, without stored zeros, and real.

    A complex entry a + ib becomes the block [[a, -b], [b, a]].
    """
    local, cuts = 2 * scaled(H, low, high), H.cuts
    if np.iscomplexobj(local.data):
        local = sparse.kron(local.real, np.eye(2), "csr") + sparse.kron(
            local.imag, [[0, -1], [1, 0]], "csr"
        )
        local, cuts = local.astype(float), 2 * cuts
    local.eliminate_zeros()
    return Rows(local, cuts, H.comm)


def record(indptr: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Record:
    """A local CSR matrix for the kernels."""
    return Record(
        len(indptr) - 1, indptr.astype(np.int64), columns.astype(np.int32, copy=False), values
    )


def log_entries(used: int) -> None:
    """Count, in PETSc's log, the work of applying so many entries to a panel."""
    PETSc.Log.logFlops(2.0 * LANES * used)

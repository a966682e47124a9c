"""The rows of other ranks that lie within some hops of a rank's own."""

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.parallel.comm import offsets
from parerg.parallel.runtime import MPI


def halo(matrix: Rows, depth: int) -> tuple[np.ndarray, sparse.csr_matrix]:
    """Return this rank's rows and then those within `depth` hops: their numbers, and the square
    matrix among them. Collective."""
    comm, pieces = matrix.comm, [matrix.local]
    ids = np.arange(matrix.start, matrix.start + matrix.local.shape[0])
    if comm.size == 1:
        return ids, matrix.local
    for _ in range(depth):
        shell = np.setdiff1d(pieces[-1].indices, ids)
        if not comm.allreduce(len(shell) > 0, op=MPI.LOR):
            break
        counts, columns, values = matrix.fetch(shell)
        pieces.append(sparse.csr_matrix((values, columns, offsets(counts)), (len(shell), matrix.n)))
        ids = np.append(ids, shell)
    return ids, sparse.vstack(pieces, format="csr")[:, ids]

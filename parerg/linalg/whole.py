"""A distributed matrix in one piece, whatever its size."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.parallel.comm import gathered, joined, offsets


def whole(A: Rows, root: int | None = None) -> sparse.csr_matrix:
    """Return a copy of all of A on every rank, or only on `root`. Collective."""
    join: Callable[[np.ndarray], np.ndarray] = (
        partial(joined, A.comm) if root is None else partial(gathered, A.comm, root=root)
    )
    counts, columns, values = map(join, (np.diff(A.local.indptr), A.local.indices, A.local.data))
    return sparse.csr_matrix((values, columns, offsets(counts)), (len(counts), A.local.shape[1]))


def whole_array(A: Rows, root: int) -> np.ndarray:
    """Return all of A as a new dense array on `root`. The other ranks get no rows. Collective."""
    return (A.local if A.comm.size == 1 else whole(A, root)).toarray()

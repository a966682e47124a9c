"""A distributed matrix in one piece, whatever its size."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.parallel.comm import gathered, joined, offsets


def whole(A: Rows, root: int | None = None) -> sparse.csr_matrix:
    """All of A on every rank, or on `root` alone, while the others get no rows. Collective."""
    join: Callable[[np.ndarray], np.ndarray] = (
        partial(joined, A.comm) if root is None else partial(gathered, A.comm, root=root)
    )
    counts, columns, values = map(join, (np.diff(A.local.indptr), A.local.indices, A.local.data))
    return sparse.csr_matrix((values, columns, offsets(counts)), (len(counts), A.local.shape[1]))

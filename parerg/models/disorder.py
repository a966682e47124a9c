"""Anderson disorder that does not depend on the number of ranks."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.rows import Rows


def with_disorder(H: Rows, width: float, seed: int) -> Rows:
    """Add `numpy.random.default_rng(seed).uniform(-width / 2, width / 2, n)` to the diagonal.

    Each rank jumps ahead in the random stream to its first row.
    """
    if not 0 <= width < math.inf:
        raise InputError(f"the disorder must be 0 or more, not {width}")
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    if width == 0:
        return H
    stream = np.random.PCG64(seed)
    stream.advance(H.start)
    sites = np.arange(H.local.shape[0])
    noise = np.random.Generator(stream).uniform(-width / 2, width / 2, len(sites))
    old = H.local.tocoo()
    where = (np.concatenate([old.row, sites]), np.concatenate([old.col, sites + H.start]))
    local = sparse.csr_matrix((np.concatenate([old.data, noise]), where), shape=old.shape)
    return replace(H, local=local)

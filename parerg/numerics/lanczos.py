"""A Lanczos run that the caller can end as soon as it knows enough. It takes complex matrices."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.special import ndtri

from parerg.linalg.rows import Rows
from parerg.parallel.comm import Lookup


class RitzEnds(NamedTuple):
    """The extreme Ritz values after some `steps`. Both lie inside the spectrum's span."""

    steps: int
    low: float
    high: float


def ritz_ends(A: Rows, d: np.ndarray, most_steps: int) -> Iterator[RitzEnds]:
    """Those of d A d for a diagonal d: after every step at first, then after every tenth.

    Collective. The start is the same random vector on any number of ranks.
    """
    comm, times = A.comm, _product(A)
    v = ndtri(np.random.Generator(np.random.PCG64(0).advance(A.start)).random(len(d)))
    v /= np.sqrt(comm.allreduce(v @ v))
    before, alphas, betas = np.zeros(len(d)), [], [0.0]
    for steps in range(1, most_steps + 1):
        w = d * times(d * v) - betas[-1] * before
        alphas.append(comm.allreduce(np.vdot(v, w).real))
        w -= alphas[-1] * v
        beta = np.sqrt(comm.allreduce(np.vdot(w, w).real))
        exhausted = beta <= 1e-13 * (abs(alphas[-1]) + betas[-1])
        if exhausted or steps <= 20 or steps % 10 == 0 or steps == most_steps:
            values = linalg.eigvalsh_tridiagonal(alphas, betas[1:]) if steps > 1 else alphas
            yield RitzEnds(steps, *comm.bcast((float(values[0]), float(values[-1]))))
        if exhausted:
            return
        before, v = v, w / beta
        betas.append(beta)


def _product(A: Rows) -> Callable[[np.ndarray], np.ndarray]:
    """v -> A v, for this rank's part of each."""
    local, own = A.local, A.local.shape[0]
    if A.comm.size == 1:
        return local.dot
    columns = local.indices - A.start
    foreign = (columns < 0) | (columns >= own)
    needed, place = np.unique(local.indices[foreign], return_inverse=True)
    columns[foreign] = own + place
    compact = sparse.csr_matrix((local.data, columns, local.indptr), (own, own + len(needed)))
    fetch = Lookup(A.comm, A.cuts, needed)
    return lambda v: compact @ np.concatenate([v, fetch(v)])

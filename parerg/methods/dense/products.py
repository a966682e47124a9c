"""Products of eigenvectors that are divided among the ranks by rows."""

from collections.abc import Iterator

import numpy as np

from parerg.linalg.rows import Rows
from parerg.parallel.comm import broadcast

PANEL = 128  # rows in one product
# If a pattern holds this share of all entries, or has no more rows than a panel, it is cheaper to
# make the whole matrix than to pick each panel's columns.
FULL_SHARE = 0.25


def pieces(V: np.ndarray, layout: Rows) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each rank's range of rows and those rows of V in turn, on all ranks. Collective."""
    comm, cuts = layout.comm, layout.cuts
    for rank in range(comm.size):
        shape = (cuts[rank + 1] - cuts[rank], V.shape[1])
        block = np.ascontiguousarray(V) if rank == comm.rank else np.empty(shape, V.dtype)
        broadcast(comm, block, rank)
        yield slice(cuts[rank], cuts[rank + 1]), block


def spectral_sum(V: np.ndarray, factors: np.ndarray, pattern: Rows) -> Rows:
    """Return the sum of factors[k] v_k v_k* at the entries of `pattern`. Collective."""
    used = np.flatnonzero(factors)
    span = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    V, factors, n = V[:, span], factors[span], pattern.n
    indptr, columns = pattern.local.indptr, pattern.local.indices
    if pattern.comm.size == 1 and (n <= PANEL or len(columns) >= FULL_SHARE * n**2):
        full = _full_sum(V, factors)
        is_full = len(columns) == n**2
        return pattern.with_values(full.ravel() if is_full else full[pattern.entries()[:2]])
    V = np.ascontiguousarray(V)
    rows = np.repeat(np.arange(len(V)), np.diff(indptr))
    values = np.zeros(len(columns), V.dtype)
    for held, block in pieces(V, pattern):
        for first in range(0, len(V), PANEL):
            at = np.arange(indptr[first], indptr[min(first + PANEL, len(V))])
            at = at[(held.start <= columns[at]) & (columns[at] < held.stop)]
            local = columns[at] - held.start
            needed = np.bincount(local, minlength=len(block)) > 0
            panel = (V[first : first + PANEL] * factors) @ block[needed].conj().T
            values[at] = panel[rows[at] - first, (np.cumsum(needed) - 1)[local]]
    return pattern.with_values(values)


def _full_sum(V: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the whole matrix sum_k factors[k] v_k v_k*."""
    if np.iscomplexobj(V) or (factors < 0).any():
        return (V * factors) @ V.conj().T
    weighted = V * np.sqrt(factors)
    return weighted @ weighted.T  # NumPy sees that this is symmetric, and does half the work.

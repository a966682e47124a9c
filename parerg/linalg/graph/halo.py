"""The rows of other ranks that lie within some hops of a rank's own."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from parerg.linalg.rows import Rows
from parerg.parallel.comm import offsets
from parerg.parallel.runtime import MPI

PAGE = 128  # rows fetched together: neighbours in number are near, so one round gains many hops


@dataclass(frozen=True)
class Halo:
    """A rank's rows and those near them, as their numbers `ids` and their square matrix.

    The first `shells[d]` rows lie within d hops of its own. It is `closed` if no hop leaves it.
    """

    ids: np.ndarray
    matrix: sparse.csr_matrix
    shells: np.ndarray
    closed: bool

    @property
    def depth(self) -> int:
        """The hops that it reaches."""
        return len(self.shells) - 1


def halo(matrix: Rows, depth: int, limit: float) -> Halo:
    """The halo of `depth` hops, or of fewer (one at least) to stay within `limit` rows."""
    comm, local = matrix.comm, matrix.local
    own = np.arange(matrix.start, matrix.start + local.shape[0])
    if comm.size == 1:
        return Halo(own, local, np.array([len(own)]), True)
    seeds = np.unique(local.indices[_foreign(matrix, local.indices)])
    pages, missing = np.zeros(0, np.int64), seeds
    while True:
        pages = np.union1d(pages, missing // PAGE)
        ids = (PAGE * pages[:, None] + np.arange(PAGE)).ravel()
        ids = ids[(ids < matrix.n) & _foreign(matrix, ids)]
        counts, columns, values = matrix.fetch(ids)
        rows = sparse.csr_matrix((values, columns, offsets(counts)), shape=(len(ids), matrix.n))
        hops, beyond = _hops(matrix, ids, rows, seeds)
        if len(ids) > limit:  # distances can only fall, so the limit is passed here or sooner
            depth = int(min(depth, max(np.sort(hops)[int(limit)] - 1, 1)))
        depth = comm.allreduce(depth, op=MPI.MIN)
        missing = columns[beyond <= depth]
        if not comm.allreduce(len(missing) > 0, op=MPI.LOR):
            break
    order = np.argsort(hops, kind="stable")[: int((hops <= depth).sum())]
    numbers, both = np.append(own, ids[order]), sparse.vstack([local, rows[order]], format="csr")
    column, foreign = both.indices - matrix.start, np.flatnonzero(_foreign(matrix, both.indices))
    place = np.full(len(ids) + 1, -1)
    place[order] = len(own) + np.arange(len(order))
    found = place[_slots(ids, both.indices[foreign])]
    # The last shell's hops to the outside become zeros on its diagonal.
    column[foreign] = np.where(
        found < 0, np.searchsorted(both.indptr, foreign, side="right") - 1, found
    )
    both.data[foreign] *= found >= 0
    square = sparse.csr_matrix((both.data, column, both.indptr), shape=(len(numbers),) * 2)
    shells = len(own) + np.searchsorted(hops[order], np.arange(depth + 1), side="right")
    return Halo(numbers, square, shells, comm.allreduce(bool((found >= 0).all()), op=MPI.LAND))


def _foreign(matrix: Rows, index: np.ndarray) -> np.ndarray:
    return (index < matrix.start) | (index >= matrix.start + matrix.local.shape[0])


def _slots(ids: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The place of each index among the ascending `ids`, or -1."""
    slot = np.searchsorted(ids, index)
    return np.where(np.append(ids, -1)[slot] == index, slot, -1)


def _hops(
    matrix: Rows, ids: np.ndarray, rows: sparse.csr_matrix, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distance of each fetched row, and for each entry that of its column if it is missing."""
    if not len(ids):
        return np.zeros(0), np.zeros(0)
    slot, row = _slots(ids, rows.indices), np.repeat(np.arange(len(ids)), np.diff(rows.indptr))
    links = np.ones(int((slot >= 0).sum())), (row[slot >= 0], slot[slot >= 0])
    graph = sparse.csr_matrix(links, shape=(len(ids),) * 2)
    hops = 1 + dijkstra(graph, indices=_slots(ids, seeds), unweighted=True, min_only=True)
    return hops, np.where((slot < 0) & _foreign(matrix, rows.indices), hops[row] + 1, np.inf)

"""A rank's rows with the neighbouring rows of other ranks, and exchanges with their owners."""

import numpy as np
from scipy import sparse

from parerg.linalg.comm import Request, offsets
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI


class Ghosts:
    """Numbers a matrix's columns locally: this rank's rows first, then the foreign ones, `ids`."""

    def __init__(self, matrix: Rows) -> None:
        self.comm, self.owned = matrix.comm, matrix.local.shape[0]
        columns = matrix.local.indices - matrix.start
        foreign = (columns < 0) | (columns >= self.owned)
        self.ids, slot = np.unique(matrix.local.indices[foreign], return_inverse=True)
        columns[foreign] = self.owned + slot
        self.columns = columns.astype(np.int32, copy=False)
        self.size = self.owned + len(self.ids)
        request = Request(self.comm, matrix.cuts, self.ids)
        served = np.split(request.served, request.ends[1:-1])
        self._sends = [(rank, rows) for rank, rows in enumerate(served) if len(rows)]
        ends = self.owned + np.searchsorted(self.ids, matrix.cuts)
        ranks = np.flatnonzero(np.diff(ends))
        self._receives = [(int(rank), slice(*ends[rank : rank + 2])) for rank in ranks]

    def update(self, values: np.ndarray) -> None:
        """Fill the foreign rows of `values`, whose second axis is the local numbering.

        Only neighbours exchange messages.
        """
        inboxes = [np.empty_like(values[:, rows], order="C") for _, rows in self._receives]
        outboxes = [values.take(rows, axis=1) for _, rows in self._sends]
        receives, sends = (
            zip(self._receives, inboxes, strict=True),
            zip(self._sends, outboxes, strict=True),
        )
        requests = [self.comm.Irecv(box, rank) for (rank, _), box in receives]
        requests += [self.comm.Isend(box, rank) for (rank, _), box in sends]
        MPI.Request.Waitall(requests)
        for (_, rows), box in zip(self._receives, inboxes, strict=True):
            values[:, rows] = box

    def extended(self, values: np.ndarray) -> np.ndarray:
        """An array by local row, followed by its foreign rows."""
        if self.comm.size == 1:
            return values
        whole = np.empty((1, self.size, *values.shape[1:]), values.dtype)
        whole[0, : self.owned] = values
        self.update(whole)
        return whole[0]


def halo(matrix: Rows, depth: int, limit: float) -> tuple[np.ndarray, sparse.csr_matrix] | None:
    """The rows within `depth` hops of this rank's own, as their numbers and their square matrix.

    This rank's rows come first. The result is None, on all ranks, if one of them would need more
    than `limit` foreign rows.
    """
    comm, local = matrix.comm, matrix.local
    stop = matrix.start + local.shape[0]
    ids, known = [np.arange(matrix.start, stop)], np.empty(0, np.int64)
    counts, columns, values = [np.diff(local.indptr)], [local.indices], [local.data]
    for _ in range(depth if comm.size > 1 else 0):
        reached = columns[-1][(columns[-1] < matrix.start) | (columns[-1] >= stop)]
        fresh = np.setdiff1d(reached, known)
        known = np.concatenate([known, fresh])
        verdict = comm.allreduce(2 if len(known) > limit else min(len(fresh), 1), op=MPI.MAX)
        if verdict == 2:
            return None
        if verdict == 0:
            break
        ids.append(fresh)
        for pieces, piece in zip((counts, columns, values), matrix.fetch(fresh), strict=True):
            pieces.append(piece)
    numbers, column = np.concatenate(ids), np.concatenate(columns).astype(np.int64)
    value, foreign = np.concatenate(values), (column < matrix.start) | (column >= stop)
    order = np.argsort(known)
    slot = np.searchsorted(known, column[foreign], sorter=order)
    held = np.append(known[order], -1)[slot] == column[foreign]
    column -= matrix.start
    # The last shell's hops to the outside are cut: they become stored zeros.
    column[foreign] = np.where(held, local.shape[0] + np.append(order, 0)[slot], len(numbers) - 1)
    value[foreign] *= held
    shape = len(numbers), len(numbers)
    return numbers, sparse.csr_matrix((value, column, offsets(np.concatenate(counts))), shape=shape)

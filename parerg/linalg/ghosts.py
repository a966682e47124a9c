"""Rows of other ranks that a rank needs beside its own, and exchanges with their owners."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.comm import Request, offsets, owners
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI


class Ghosts:
    """A local numbering: this rank's rows of `matrix` first, and then the foreign rows `ids`."""

    def __init__(self, matrix: Rows, ids: np.ndarray) -> None:
        self.comm, self.owned = matrix.comm, matrix.local.shape[0]
        self.size, ranks = self.owned + len(ids), owners(matrix.cuts, ids)
        order = np.argsort(ranks, kind="stable")
        request = Request(self.comm, matrix.cuts, ids[order])
        sent = np.split(request.served, request.ends[1:-1])
        received = np.split(
            self.owned + order, np.searchsorted(ranks[order], range(1, self.comm.size))
        )
        self._sends = [(rank, rows) for rank, rows in enumerate(sent) if len(rows)]
        self._receives = [(rank, rows) for rank, rows in enumerate(received) if len(rows)]

    @classmethod
    def of_columns(cls, matrix: Rows) -> tuple[Ghosts, np.ndarray]:
        """The rows that the columns refer to, and each entry's column in that numbering."""
        columns, owned = matrix.local.indices - matrix.start, matrix.local.shape[0]
        foreign = (columns < 0) | (columns >= owned)
        ids, slot = np.unique(matrix.local.indices[foreign], return_inverse=True)
        columns[foreign] = owned + slot
        return cls(matrix, ids), columns

    def update(self, values: np.ndarray) -> None:
        """Fill the foreign rows of `values`, whose second axis is the local numbering.

        Only neighbours exchange messages.
        """
        shapes = [(len(values), len(rows), *values.shape[2:]) for _, rows in self._receives]
        inboxes = [np.empty(shape, values.dtype) for shape in shapes]
        outboxes = [(values.take(rows, axis=1), rank) for rank, rows in self._sends]
        receives = list(zip(self._receives, inboxes, strict=True))
        requests = [self.comm.Irecv(box, rank) for (rank, _), box in receives]
        MPI.Request.Waitall(requests + [self.comm.Isend(*message) for message in outboxes])
        for (_, rows), box in receives:
            values[:, rows] = box

    def extended(self, values: np.ndarray) -> np.ndarray:
        """An array by local row, followed by its foreign rows."""
        if self.comm.size == 1:
            return values
        whole = np.empty((1, self.size, *values.shape[1:]), values.dtype)
        whole[0, : self.owned] = values
        self.update(whole)
        return whole[0]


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
    """The halo of `depth` hops. After one hop it stops before any rank has `limit` foreign rows."""
    comm, local = matrix.comm, matrix.local
    stop, closed = matrix.start + local.shape[0], comm.size == 1
    ids, known = [np.arange(matrix.start, stop)], np.empty(0, np.int64)
    if closed:
        return Halo(ids[0], local, np.array([stop]), True)
    counts, columns, values = [np.diff(local.indptr)], [local.indices], [local.data]
    for shell in range(depth):
        reached = columns[-1][(columns[-1] < matrix.start) | (columns[-1] >= stop)]
        fresh = np.setdiff1d(reached, known)
        total = comm.allreduce(len(fresh) and len(known) + len(fresh), op=MPI.MAX)
        closed = not total
        if closed or (shell and total > limit):
            break
        known = np.concatenate([known, fresh])
        ids.append(fresh)
        for pieces, piece in zip((counts, columns, values), matrix.fetch(fresh), strict=True):
            pieces.append(piece)
    numbers, column = np.concatenate(ids), np.concatenate(columns).astype(np.int64)
    value, indptr = np.concatenate(values), offsets(np.concatenate(counts))
    foreign = np.flatnonzero((column < matrix.start) | (column >= stop))
    order = np.argsort(known)
    slot = np.searchsorted(known, column[foreign], sorter=order)
    held = np.append(known[order], -1)[slot] == column[foreign]
    column -= matrix.start
    # The last shell's hops to the outside become zeros on its diagonal.
    row = np.searchsorted(indptr, foreign, side="right") - 1
    column[foreign] = np.where(held, local.shape[0] + np.append(order, 0)[slot], row)
    value[foreign] *= held
    square = sparse.csr_matrix((value, column, indptr), shape=(len(numbers), len(numbers)))
    return Halo(numbers, square, np.cumsum([len(shell) for shell in ids]), closed)

"""Rows of other ranks that a rank needs beside its own, and exchanges with their owners."""

from __future__ import annotations

import numpy as np

from parerg.linalg.rows import Rows
from parerg.parallel.comm import Request, owners, private
from parerg.parallel.runtime import MPI


class Ghosts:
    """A local numbering: this rank's rows of `matrix` first, and then the foreign rows `ids`."""

    def __init__(self, matrix: Rows, ids: np.ndarray) -> None:
        self.comm, self.owned = private(matrix.comm), matrix.local.shape[0]
        self.size, ranks = self.owned + len(ids), owners(matrix.cuts, ids)
        order = np.argsort(ranks, kind="stable")
        request = Request(matrix.comm, matrix.cuts, ids[order])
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
        requests = [self.comm.Irecv(box, rank, 0) for (rank, _), box in receives]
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

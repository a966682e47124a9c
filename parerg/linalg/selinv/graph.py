"""The graph of a pattern: which rows are coupled, without the values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.linalg.selinv import native
from parerg.parallel.comm import joined, offsets

NO_ROWS = np.zeros(0, np.int32)


@dataclass(frozen=True)
class Graph:
    """A whole symmetric pattern with a full diagonal, in compressed rows."""

    indptr: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_matrix) -> Graph:
        """Return the graph of a matrix's stored entries."""
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False))

    @classmethod
    def gathered(cls, pattern: Rows) -> Graph:
        """Return the graph of a distributed pattern, on every rank. Collective."""
        comm, local = pattern.comm, pattern.local
        if comm.size == 1:
            return cls.of(local)
        lengths, columns = np.diff(local.indptr), local.indices.astype(np.int32, copy=False)
        return cls(offsets(joined(comm, lengths)), joined(comm, columns))

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @property
    def nonzeros(self) -> int:
        """The number of entries."""
        return len(self.indices)

    def matrix(self) -> sparse.csr_matrix:
        """Return the pattern as a matrix of ones, for SciPy's routines."""
        parts = np.ones(self.nonzeros, np.int8), self.indices, self.indptr
        return sparse.csr_matrix(parts, shape=(self.n, self.n))

    def renumbered(self) -> tuple[Graph, np.ndarray, float]:
        """Return a copy in which coupled rows have close numbers, and each row's old number.

        The rows are numbered by their distance from one end. The third result is the root mean
        square number of rows at one distance, the width of the sample. The columns are not sorted.
        """
        copy = Graph(np.empty_like(self.indptr), np.empty_like(self.indices))
        old, room = np.empty(self.n, np.int32), np.empty((2, self.n), np.int32)
        ours = native.Graph(self.n, 0, self.indptr, self.indices, old, room[0])
        theirs = native.Graph(self.n, 0, copy.indptr, copy.indices)
        return copy, old, native.call("renumber", ours, theirs, room[1])

    def ordered(self, order: np.ndarray, halo: np.ndarray = NO_ROWS) -> native.Graph:
        """Return the C structure in which row `order[k]` is eliminated k-th.

        `order` may leave rows out. Those of them that are coupled to it must be in the `halo`.
        """
        position, count = np.empty(self.n, np.int32), len(order)
        position[order] = np.arange(count, dtype=np.int32)
        position[halo] = np.arange(count, count + len(halo), dtype=np.int32)
        return native.Graph(count, len(halo), self.indptr, self.indices, order, position)

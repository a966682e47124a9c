"""Moves the host's matrix entries to even blocks of rows, and the results back.

A host may deal its entries to the ranks in any way, and may give each channel to a group of ranks.
`parerg.solve` takes every channel in consecutive rows on all ranks. A `Routing` is the plan for
that exchange, so that a step with a known pattern moves only values.

Hosts that store columns pass them as rows. Those are the rows of the transpose of H, whose density
matrix is the transpose of rho. So the rows that come back are the columns of rho.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.patterns import values_at
from parerg.linalg.rows import Rows
from parerg.parallel.comm import (
    alltoall,
    arrivals,
    collective_errors,
    even_cuts,
    offsets,
    owners,
    ranges,
)
from parerg.parallel.runtime import MPI


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries that one rank holds of an n x n matrix, in the host's order.

    Row `rows[i]` has the entries from `starts[i]` up to `starts[i + 1]` of `columns`. All these
    indices count from `starts[0]`.
    """

    n: int
    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Pattern)
            and self.n == other.n
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.starts, other.starts)
            and np.array_equal(self.columns, other.columns)
        )

    def check(self) -> None:
        """Raise `InputError` unless the indices fit the matrix and each other."""
        base, entries = int(self.starts[0]), len(self.columns)
        if (np.diff(self.starts) < 0).any() or self.starts[-1] != base + entries:
            raise InputError(
                f"the starts of the rows (or columns) do not rise from {base} through the "
                f"{entries} local entries"
            )
        for indices in (self.rows, self.columns):
            for index in (indices.min(initial=base), indices.max(initial=base)):
                if not base <= index < self.n + base:
                    raise InputError(
                        f"the index {index} lies outside the matrix, whose indices run from "
                        f"{base} to {self.n - 1 + base}"
                    )


# The index that rearranges an array, or None if it is to stay as it is.
Order = np.ndarray | None


class Routing:
    """The exchange for `held`, this rank's patterns by the index of their channel. Collective."""

    def __init__(self, comm: MPI.Comm, n: int, channels: int, held: dict[int, Pattern]) -> None:
        with collective_errors(comm):
            for pattern in held.values():
                pattern.check()
        self.comm, self.n, self._held = comm, n, held
        self._cuts = even_cuts(n, comm.size)
        self._ends = offsets([len(pattern.columns) for pattern in held.values()])

        # Whole runs of entries travel, each described by its channel, its row and its length.
        runs = np.concatenate([np.zeros((0, 3), np.int64), *map(_runs, held.items())])
        ranks = owners(self._cuts, runs[:, 1])
        by_rank, self._sending_order = _sorting(ranks, runs[:, 2])
        self._sent = np.bincount(ranks, runs[:, 2], comm.size).astype(np.int64)
        self._received = arrivals(comm, self._sent)
        runs = alltoall(comm, _ordered(runs, by_rank), np.bincount(ranks, minlength=comm.size))
        columns = [pattern.columns - np.intc(pattern.starts[0]) for pattern in held.values()]
        arrived = self._exchange(_joined(columns, np.intc))

        stacked, self._storage_order = self._stacked(runs, arrived, channels)
        height = stacked.shape[0] // channels
        self._channel_ends = stacked.indptr[np.arange(channels + 1) * height]
        parts = (stacked[k * height : (k + 1) * height] for k in range(channels))
        self._patterns = [Rows(A, self._cuts, comm) for A in (parts if channels > 1 else [stacked])]

    def serves(self, n: int, channels: int, held: dict[int, Pattern]) -> bool:
        """Return whether this rank has made the plan for just these patterns, in this order."""
        same_shape = (n, channels) == (self.n, len(self._patterns))
        return same_shape and list(held.items()) == list(self._held.items())

    def to_rows(self, values: Sequence[np.ndarray], dtype: type) -> list[Rows]:
        """Return each channel's matrix, from this rank's values for each of its patterns."""
        stored = _ordered(self._exchange(_joined(values, dtype)), self._storage_order)
        if any(stored is part for part in values):  # It may be the host's own memory.
            stored = stored.copy()
        parts = zip(self._patterns, np.split(stored, self._channel_ends[1:-1]), strict=True)
        return [pattern.with_values(part) for pattern, part in parts]

    def to_host(self, matrices: Sequence[Rows], dtype: type) -> list[np.ndarray]:
        """Return the values for each of this rank's patterns, from each channel's matrix."""
        parts = zip(matrices, self._patterns, strict=True)
        stored = _joined([values_at(A, pattern) for A, pattern in parts], dtype)
        arrived = _restored(stored, self._storage_order)
        returned = alltoall(self.comm, arrived, self._received, self._sent)
        return np.split(_restored(returned, self._sending_order), self._ends[1:])[:-1]

    def _exchange(self, values: np.ndarray) -> np.ndarray:
        leaving = _ordered(values, self._sending_order)
        return alltoall(self.comm, leaving, self._sent, self._received)

    def _stacked(
        self, runs: np.ndarray, columns: np.ndarray, channels: int
    ) -> tuple[sparse.csr_matrix, Order]:
        """Return this rank's rows of all channels' patterns, one below the other, and the order
        that takes the entries there from the order of their arrival."""
        start, stop = self._cuts[self.comm.rank : self.comm.rank + 2]
        shape = (channels * (stop - start), self.n)
        rows, lengths = runs[:, 0] * (stop - start) + runs[:, 1] - start, runs[:, 2]
        _, order = _sorting(rows, lengths)
        starts = offsets(np.bincount(rows, lengths, shape[0]).astype(np.int64))
        places = np.arange(len(columns)) if order is None else order
        stacked = sparse.csr_matrix((places, _ordered(columns, order), starts), shape)
        if not stacked.has_sorted_indices:
            stacked.sort_indices()
            order = stacked.data
        with collective_errors(self.comm):
            if not stacked.has_canonical_format:
                stacked.data[:] = 1
                stacked.sum_duplicates()
                row, column = divmod(stacked.argmax(), self.n)
                raise InputError(
                    f"entry ({start + row % (stop - start) + 1}, {column + 1}), counting from 1, "
                    "is given twice for one channel: each entry belongs to one rank"
                )
        stacked.data = np.ones(len(columns), bool)
        return stacked, order


def _runs(item: tuple[int, Pattern]) -> np.ndarray:
    """Return the channel, the row from 0 and the length of each of a pattern's rows."""
    channel, pattern = item
    rows = pattern.rows - pattern.starts[0]
    return np.column_stack([np.full(len(rows), channel), rows, np.diff(pattern.starts)])


def _sorting(keys: np.ndarray, lengths: np.ndarray) -> tuple[Order, Order]:
    """Return the order that sorts runs of these `lengths` by key, and that of their entries."""
    if (keys[1:] >= keys[:-1]).all():
        return None, None
    order, ends = np.argsort(keys, kind="stable"), offsets(lengths)
    return order, ranges(ends[order], ends[order + 1])


def _joined(parts: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    if len(parts) == 1:
        return parts[0].astype(dtype, copy=False)
    return np.concatenate([np.zeros(0, dtype), *parts])


def _ordered(values: np.ndarray, order: Order) -> np.ndarray:
    return values if order is None else values.take(order, axis=0)


def _restored(values: np.ndarray, order: Order) -> np.ndarray:
    """Return the array that `order` turns into `values`."""
    if order is None:
        return values
    result = np.empty_like(values)
    result[order] = values
    return result

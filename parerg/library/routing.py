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
from parerg.parallel.comm import alltoall, arrivals, collective_errors, even_cuts, offsets, owners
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

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each entry, from 0. Raises `InputError`."""
        base, lengths = int(self.starts[0]), np.diff(self.starts)
        if (lengths < 0).any() or lengths.sum() != len(self.columns):
            raise InputError(
                f"the starts of the rows (or columns) do not rise from {base} through the "
                f"{len(self.columns)} local entries"
            )
        for index in (self.rows, self.columns):
            if len(outside := index[(index < base) | (index >= self.n + base)]):
                raise InputError(
                    f"the index {outside[0]} lies outside the matrix, whose indices run from "
                    f"{base} to {self.n - 1 + base}"
                )
        rows, columns = self.rows.astype(np.int64) - base, self.columns.astype(np.int64) - base
        return np.repeat(rows, lengths), columns


class Routing:
    """The exchange for `held`, this rank's patterns by the index of their channel. Collective."""

    def __init__(self, comm: MPI.Comm, n: int, channels: int, held: dict[int, Pattern]) -> None:
        self.comm, self.n, self._held = comm, n, held
        self._cuts = even_cuts(n, comm.size)
        with collective_errors(comm):
            entries = {channel: pattern.entries() for channel, pattern in held.items()}
        none = [np.zeros(0, np.int64)]
        self._ends = offsets([len(rows) for rows, _ in entries.values()])
        ranks = owners(self._cuts, np.concatenate(none + [rows for rows, _ in entries.values()]))
        self._sending_order = _sorting(ranks.astype(np.min_scalar_type(comm.size)))
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = arrivals(comm, self._sent)

        # An entry's place among all channels' matrices, one below the other.
        if channels * n * n >= 2**63:
            raise InputError(f"{channels} channels of {n} rows are too many for the library")
        places = [(k * n + rows) * n + columns for k, (rows, columns) in entries.items()]
        arrived = self._exchange(np.concatenate(none + places))
        self._storage_order = _sorting(arrived)
        arrived = arrived[self._storage_order]
        with collective_errors(comm):
            if len(twice := arrived[1:][arrived[1:] == arrived[:-1]]):
                row, column = divmod(int(twice[0]) % (n * n), n)
                raise InputError(
                    f"entry ({row + 1}, {column + 1}), counting from 1, is given twice for one "
                    "channel: each entry belongs to one rank"
                )
        self._channel_ends = np.searchsorted(arrived, np.arange(channels + 1) * n * n)
        self._patterns = [self._as_rows(part % (n * n)) for part in self._by_channel(arrived)]

    def serves(self, n: int, channels: int, held: dict[int, Pattern]) -> bool:
        """Return whether this rank has made the plan for just these patterns, in this order."""
        same_shape = (n, channels) == (self.n, len(self._patterns))
        return same_shape and list(held.items()) == list(self._held.items())

    def to_rows(self, values: Sequence[np.ndarray], dtype: type) -> list[Rows]:
        """Return each channel's matrix, from this rank's values for each of its patterns."""
        joined = np.concatenate([np.zeros(0, dtype), *values])
        stored = self._exchange(joined)[self._storage_order]
        parts = zip(self._patterns, self._by_channel(stored), strict=True)
        return [pattern.with_values(part) for pattern, part in parts]

    def to_host(self, matrices: Sequence[Rows], dtype: type) -> list[np.ndarray]:
        """Return the values for each of this rank's patterns, from each channel's matrix."""
        parts = zip(matrices, self._patterns, strict=True)
        stored = np.concatenate([values_at(A, pattern) for A, pattern in parts], dtype=dtype)
        arrived = _unsorted(stored, self._storage_order)
        returned = alltoall(self.comm, arrived, self._received, self._sent)
        return np.split(_unsorted(returned, self._sending_order), self._ends[1:])[:-1]

    def _exchange(self, values: np.ndarray) -> np.ndarray:
        return alltoall(self.comm, values[self._sending_order], self._sent, self._received)

    def _by_channel(self, stored: np.ndarray) -> list[np.ndarray]:
        return np.split(stored, self._channel_ends[1:-1])

    def _as_rows(self, places: np.ndarray) -> Rows:
        start, stop = self._cuts[self.comm.rank : self.comm.rank + 2]
        starts = np.searchsorted(places, np.arange(start, stop + 1) * self.n)
        parts = (np.ones(len(places), bool), places % self.n, starts)
        return Rows(sparse.csr_matrix(parts, (stop - start, self.n)), self._cuts, self.comm)


def _sorting(keys: np.ndarray) -> np.ndarray | slice:
    """Return the index that sorts `keys`: a slice, which costs no copy, if they are in order."""
    return np.argsort(keys, kind="stable") if (keys[1:] < keys[:-1]).any() else slice(None)


def _unsorted(values: np.ndarray, order: np.ndarray | slice) -> np.ndarray:
    """Return the array whose `[order]` is `values`."""
    if isinstance(order, slice):
        return values
    result = np.empty_like(values)
    result[order] = values
    return result

"""Elimination, selected inversion and solves in one front of the top, on the ranks of its crew.

c/spanning.h has the arithmetic. The owner of a block K of pivots keeps its multipliers, the
*panel*, and sends it to all ranks with later columns, on the way up and again on the way down.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.post import PANEL, PARCEL, ROWS, Post
from parerg.linalg.selinv.schedule import Packing, Task
from parerg.parallel.runtime import MPI

Arriving = tuple[np.ndarray, list[MPI.Request]]


class SpanningFront:
    """This rank's columns of the front of a `task`, for the energy in `lane` of the batch.

    `factor` is the memory of the top's panels, with the type of the `kernel`'s numbers.
    """

    def __init__(
        self,
        task: Task,
        lane: int,
        kernel: str,
        fronts: native.Fronts,
        batch: native.Batch,
        factor: np.ndarray,
        post: Post,
        rank: int,
    ) -> None:
        self._task, self._kernel, self._fronts, self._batch = task, kernel, fronts, batch
        self._factor, self._post, self._rank = factor, post, rank
        spread = task.spread
        self._cuts, self._owners, self._panels = spread.cuts, spread.owners, spread.panels
        self._size, self._columns = spread.cuts[-1], task.before[-1]
        self._alone = self._columns == self._size
        room = np.empty(0 if self._alone else 2 * (spread.width + 1) ** 2, factor.dtype)
        shape = self._size, self._columns, spread.width
        self._span = native.Span(task.front, lane, *shape, task.local, room)

    def open(self) -> None:
        """Begin the columns with their entries of H - z S."""
        self._call_in_tree("open")

    def move(self, how: int, place: np.ndarray, packing: Packing, block: np.ndarray) -> None:
        """Add, take or give this rank's columns of a boundary block, whose rows are at `place`."""
        self._call("move", len(place), place, packing.start, block, packing.whole, how)

    def eliminate(self) -> None:
        """Eliminate the pivots, block after block, from all later columns.

        The owner of the next block finishes that first, so that its panel is on its way early.
        """
        self._call_in_tree("rotate", 1.0)
        self._log(1 / 3)
        cuts, current = self._cuts, self._made_or_expected(0)
        for K in range(self._panels):
            if self._alone or not self._later(K):
                break
            (panel, requests), done = current, cuts[K + 1]
            is_next = self._panels > K + 1 and self._owners[K + 1] == self._rank
            if self._panels > K + 1 and not is_next:
                current = self._expected(K + 1)
            self._post.wait(requests)
            if is_next:
                self._step("update", K, panel, done, done := cuts[K + 2])
                current = self._made_or_expected(K + 1)
            self._step("update", K, panel, done, self._size)
            self._post.release()

    def invert(self) -> None:
        """Complete G in this rank's columns from that on the boundary, and collect it.

        For each block K, from the last to the first, every rank finds the rows K of its later
        columns. It sends them to K's owner in a *parcel*, since they are that rank's columns too.
        The owner takes the next step for its other columns while the parcels arrive.
        """
        self._log(2 / 3)
        before, post, last = self._task.before, self._post, self._panels - 1
        parcels: dict[int, Arriving] = {}  # for block K + 1, if that is this rank's
        current = self._sent_or_expected(last)
        for K in range(last, -1, -1):
            panel, requests = current
            if K:
                current = self._sent_or_expected(K - 1)
            count = 0 if self._alone else self._later(K)
            parcel = self._empty(K, count)
            unfinished = before[K + 2] if K + 1 in self._task.panels else before[K + 1]
            post.wait(requests)
            if count:
                self._step("extend", K, panel, unfinished, self._columns, parcel, count)
            if K + 1 in self._task.panels:
                self._finish(K + 1, parcels)
                self._step("extend", K, panel, before[K + 1], unfinished, parcel, count)
            if K in self._task.panels:
                parcels = self._parcels_for(K) | ({self._rank: (parcel, [])} if count else {})
            elif count:
                post.send(parcel, self._owners[K], PARCEL)
            post.release()
        if 0 in self._task.panels:
            self._finish(0, parcels)
        self._call_in_tree("rotate", -1.0)
        self._call_in_tree("close")

    def forward(self, vectors: native.Vectors, X: np.ndarray, group: range) -> None:
        """X = D^-1 L^-1 X for this rank's blocks of the pivots' rows `X`.

        Each rank of the `group` has a term of those rows, and sends it to the block's owner once
        it has no more to add. So an owner first updates the blocks up to its next one.
        """
        own, cuts, post = list(self._task.panels), self._cuts, self._post
        others = [rank for rank in group if rank != self._rank]
        for K, following in zip(own, [*own[1:], self._panels], strict=False):
            rows = X[cuts[K] : cuts[K + 1]]
            terms = np.empty((len(others), *rows.shape), rows.dtype)
            post.wait([post.receive(*pair, ROWS) for pair in zip(terms, others, strict=True)])
            if not self._batch.stopped:
                rows += terms.sum(axis=0)
            self._solve("forward_part", vectors, K, cuts[K + 1], cuts[following], True)
            for later in range(K + 1, following):
                post.send(X[cuts[later] : cuts[later + 1]], self._owners[later], ROWS)
            self._solve("forward_part", vectors, K, cuts[following], self._size, False)

    def backward(
        self, vectors: native.Vectors, X: np.ndarray, group: range, arriving: dict[int, MPI.Request]
    ) -> None:
        """X = U^-1 X for this rank's blocks, which it sends to the whole `group`.

        The other blocks are `arriving`. An owner begins with the rows that it has already.
        """
        own, cuts = list(self._task.panels)[::-1], self._cuts
        for K, known in zip(own, [self._panels, *own], strict=False):
            self._solve("backward_part", vectors, K, cuts[known], self._size, True)
            self._post.wait([arriving[later] for later in range(K + 1, known)])
            self._solve("backward_part", vectors, K, cuts[K + 1], cuts[known], False)
            for rank in dict.fromkeys([*self._owners[K::-1], *group]):  # the most urgent first
                if rank != self._rank:
                    self._post.send(X[cuts[K] : cuts[K + 1]], rank, ROWS)

    def _later(self, K: int) -> int:
        """Return the number of this rank's columns beyond block K."""
        return self._columns - self._task.before[K + 1]

    def _takers(self, K: int) -> list[int]:
        """Return the other ranks with columns beyond block K, in the order of their next block."""
        return [rank for rank in dict.fromkeys(self._owners[K + 1 :]) if rank != self._rank]

    def _empty(self, K: int, rows: int) -> np.ndarray:
        width = self._cuts[K + 1] - self._cuts[K]
        return np.empty(self._batch.sides * rows * width, self._factor.dtype)

    def _expected(self, K: int) -> Arriving:
        """Start to receive another rank's panel, if this one has a use for it."""
        if not self._later(K):
            return self._empty(K, 0), []
        panel = self._empty(K, self._size - self._cuts[K])
        return panel, [self._post.receive(panel, self._owners[K], PANEL)]

    def _sent_or_expected(self, K: int) -> Arriving:
        if K not in self._task.panels:
            return self._expected(K)
        panel = self._factor[self._task.panels[K]]
        for rank in self._takers(K):
            self._post.send(panel, rank, PANEL)
        return panel, []

    def _made_or_expected(self, K: int) -> Arriving:
        if K in self._task.panels:
            self._step("panel", K, self._factor[self._task.panels[K]])
        return self._sent_or_expected(K)

    def _parcels_for(self, K: int) -> dict[int, Arriving]:
        counts, found = np.bincount(self._task.spread.by_column[self._cuts[K + 1] :]), {}
        for rank in self._takers(K):
            parcel = self._empty(K, counts[rank])
            found[rank] = parcel, [self._post.receive(parcel, rank, PARCEL)]
        return found

    def _finish(self, K: int, parcels: dict[int, Arriving]) -> None:
        """Complete this rank's columns K of G from their diagonal block downward."""
        beyond = self._cuts[K + 1]
        for rank, (parcel, requests) in reversed(parcels.items()):
            rows = beyond + np.flatnonzero(self._task.spread.by_column[beyond:] == rank)
            self._post.wait(requests)
            self._step("unpack", K, parcel, len(rows), rows.astype(np.int32))
        self._step("corner", K, self._factor[self._task.panels[K]])

    def _log(self, part: float) -> None:
        """Count this rank's share of that part of the multiplications, for PETSc's log."""
        m, q = self._size, self._size - self._cuts[self._panels]
        weight = self._batch.sides * (1 if self._factor.dtype.kind == "c" else 0.25)
        self._batch.work += part * weight * (m**3 - q**3) / 2 * self._columns / m

    def _call(self, name: str, *arguments: Any) -> None:
        native.call(f"{self._kernel}_{name}", self._span, self._batch, *arguments)

    def _call_in_tree(self, name: str, *arguments: Any) -> None:
        native.call(f"{self._kernel}_{name}", self._fronts, self._span, self._batch, *arguments)

    def _step(self, name: str, K: int, *arguments: Any) -> None:
        self._call(name, self._cuts[K], self._cuts[K + 1], *arguments)

    def _solve(self, name: str, vectors: native.Vectors, K: int, *rows: int) -> None:
        panel = self._factor[self._task.panels[K]]
        self._call_in_tree(name, vectors, self._cuts[K], self._cuts[K + 1], panel, *rows)

"""One rank's way through the top of the tree, up and down, with the boundary blocks between."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.post import LINK, ROWS, Post
from parerg.linalg.selinv.schedule import Link, Packing, Runs, Task
from parerg.linalg.selinv.spanning import SpanningFront
from parerg.parallel.runtime import MPI


class Top:
    """A sweep through the top, for `wave` energies at a time.

    A rank waits only for the blocks and panels that it needs. `blocks` and `factor` are the
    layout's arrays "blocks" and "top".
    """

    def __init__(
        self,
        analysis: Analysis,
        wave: int,
        kernel: str,
        batch: native.Batch,
        post: Post,
        blocks: np.ndarray,
        factor: np.ndarray,
    ) -> None:
        self._share, self._layout = analysis.share, analysis.layout
        self._schedule, self._kernel = analysis.schedule(wave), kernel
        self._dtype = float if kernel.endswith("real") else complex
        self._batch, self._post = batch, post
        self._blocks, self._factor = blocks, factor.view(self._dtype)
        self._held: dict[Link, np.ndarray] = {}  # the blocks that this rank still has to read

    def up(self, lanes: range, subtrees: Callable[[int], None]) -> None:
        """Eliminate for the energies in `lanes`: first `subtrees(w)` for each, and then the top."""
        tasks = [task for task in self._schedule.tasks if task.w < len(lanes)]
        wanted = {link for task in tasks for link in task.children}
        for w, lane in enumerate(lanes):
            self._in_subtrees(subtrees, w, lane)
            for _, link in self._schedule.roots[w]:
                self._send(link, link.up.as_child, link in wanted)
        for task in tasks:
            arriving = [self._expected(link, link.up, link.up.as_parent) for link in task.children]
            front = self._front(task, lanes[task.w])
            front.open()
            for link, requests in zip(task.children, arriving, strict=True):
                front.move(native.ADD, link.place, link.up, self._taken(link, requests))
            front.eliminate()
            if own := task.parent:
                front.move(native.GIVE, own.boundary, own.up, self._block(own, own.up))
                self._send(own, own.up.as_child, own in wanted)
        self._post.finish()

    def down(self, lanes: range, subtrees: Callable[[int], None]) -> None:
        """Find G for the energies in `lanes`: first in the top, and then by `subtrees(w)`."""
        tasks = [task for task in reversed(self._schedule.tasks) if task.w < len(lanes)]
        wanted = {task.parent for task in tasks}
        for w, lane in enumerate(lanes):
            wanted |= {link for _, link in self._schedule.roots[w]}
            self._hold_lanes(w, lane)
        for task in tasks:
            front = self._front(task, lanes[task.w])
            if own := task.parent:
                requests = self._expected(own, own.down, own.down.as_child)
                front.move(native.TAKE, own.boundary, own.down, self._taken(own, requests))
            front.invert()
            for link in task.children:
                front.move(native.GIVE, link.place, link.down, self._block(link, link.down))
                self._send(link, link.down.as_parent, link in wanted)
        arriving = [
            [r for _, link in roots for r in self._expected(link, link.down, link.down.as_child)]
            for roots in self._schedule.roots[: len(lanes)]
        ]
        for w in reversed(range(len(lanes))):
            self._post.wait(arriving[w])
            self._in_subtrees(subtrees, w, lanes[w])
            for _, link in self._schedule.roots[w]:
                del self._held[link]
        self._post.finish()

    def forward(self, vectors: native.Vectors, X: np.ndarray) -> None:
        """X = D^-1 L^-1 X in the rows of the top, where each rank begins with a term of X."""
        for front, group, task in self._fronts_to_solve():
            spread, rows = self._share.spreads(front, 1)[0], X[self._share.row[front] :]
            self._rotate(front, vectors, -1)
            for K in range(min(task.panels if task else [], default=spread.panels)):
                self._post.send(rows[spread.cuts[K] : spread.cuts[K + 1]], spread.owners[K], ROWS)
            if task:
                self._front(task, 0).forward(vectors, rows, group)
        self._post.finish()

    def backward(self, vectors: native.Vectors, X: np.ndarray) -> None:
        """X = U^-1 X in the rows of the top, which every rank of a front's group then has."""
        for front, group, task in reversed(self._fronts_to_solve()):
            spread, rows = self._share.spreads(front, 1)[0], X[self._share.row[front] :]
            arriving = {
                K: self._post.receive(rows[spread.cuts[K] : spread.cuts[K + 1]], owner, ROWS)
                for K in reversed(range(spread.panels))
                if (owner := spread.owners[K]) != self._share.rank
            }
            if task:
                self._front(task, 0).backward(vectors, rows, group, arriving)
            self._post.wait(list(arriving.values()))
            self._rotate(front, vectors, 1)

    def _rotate(self, front: int, vectors: native.Vectors, sign: float) -> None:
        """Apply the rotations of a front's 2 x 2 pivots to this rank's copy of their rows."""
        if self._layout.fronts.rotations:
            if sign > 0:
                self._post.finish()  # Those rows may still be on their way to other ranks.
            native.call(f"{self._kernel}_rotate_vectors", self._layout.fronts, front, vectors, sign)

    def _fronts_to_solve(self) -> list[tuple[int, range, Task | None]]:
        """Return each front of this rank's top, its group, and the rank's task there, if any."""
        share, tasks = self._share, {task.front: task for task in self._schedule.tasks}
        return [(f, share.mapping.ranks[share.numbers[f]], tasks.get(f)) for f in share.top]

    def _front(self, task: Task, lane: int) -> SpanningFront:
        kernels = self._kernel, self._layout.fronts, self._batch
        return SpanningFront(task, lane, *kernels, self._factor, self._post, self._share.rank)

    def _hold_lanes(self, w: int, lane: int) -> None:
        """Take the blocks of small subtrees from where their kernels put them (c/up.h: handed)."""
        for root, link in self._schedule.roots[w]:
            if (start := self._layout.block[root]) >= 0:
                size = self._layout.block_size[root]
                self._held[link] = self._blocks[start:].view(self._dtype)[lane * size :][:size]

    def _in_subtrees(self, subtrees: Callable[[int], None], w: int, lane: int) -> None:
        """Run the kernel for this rank's large fronts, with the blocks of their roots in place."""
        self._hold_lanes(w, lane)
        addresses = np.zeros(len(self._share.large_roots), np.uintp)
        for root, link in self._schedule.roots[w]:
            if (place := self._layout.block[root]) < 0:
                addresses[~place] = self._block(link, link.up).ctypes.data
        self._batch.sent = addresses
        subtrees(w)

    def _block(self, link: Link, packing: Packing) -> np.ndarray:
        if link not in self._held:
            self._post.release()
            self._held[link] = np.empty(packing.start[-1], self._dtype)
        return self._held[link]

    def _send(self, link: Link, runs: Runs, keep: bool) -> None:
        """Send runs of a block, and `keep` it if this rank has to read it too."""
        block = self._held[link] if keep else self._held.pop(link)
        for rank, part in runs:
            self._post.send(block[part], rank, LINK + link.tag)

    def _expected(self, link: Link, packing: Packing, runs: Runs) -> list[MPI.Request]:
        block = self._block(link, packing)
        return [self._post.receive(block[part], rank, LINK + link.tag) for rank, part in runs]

    def _taken(self, link: Link, requests: list[MPI.Request]) -> np.ndarray:
        """Return a block once all of it has arrived, and forget it."""
        self._post.wait(requests)
        requests.clear()
        return self._held.pop(link)

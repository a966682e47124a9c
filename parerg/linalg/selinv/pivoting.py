"""Finds an order with 2 x 2 and delayed pivots, where the plain one loses digits.

The choice is made once, at a real energy, by c/pivots.c. The result is a new order and a few
rotations, with which the ordinary sweeps are stable at all poles near that energy.
"""

from __future__ import annotations

import ctypes

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.selinv import native
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.ordering import Ordering
from parerg.linalg.selinv.outline import Outline
from parerg.linalg.selinv.post import LINK, Post, posting
from parerg.linalg.selinv.resolvent import Resolvent
from parerg.parallel.comm import collective_errors, joined
from parerg.parallel.events import phase


def pivoted(
    resolvent: Resolvent, z: complex, threshold: float, sigma: np.ndarray | None = None
) -> Analysis:
    """Return an analysis whose multipliers at z stay below about `threshold`. Collective.

    Of a self-energy `sigma` on the pattern, the Hermitian part enters the choice.
    """
    plain, comm = resolvent.analysis, resolvent.comm
    with phase("Pivot"):
        label, when, rotation, in_top = _chosen(resolvent, z, threshold, sigma)
    with phase("Symbolic"):
        paired, rotations = rotation[:, 1:].any(axis=1), np.zeros((plain.pattern.n, 3))
        rotations[joined(comm, label[paired])] = joined(comm, rotation[paired])
        between = joined(comm, label[in_top])[np.argsort(joined(comm, when[in_top]), kind="stable")]
        graph, bonds = plain.ordering.graph, native.TO_NEXT * rotations[:, 1:].any(axis=1)
        outline = Outline.together(comm, graph, label[~in_top], between, bonds)
    return Analysis(
        plain.pattern, plain.sides, Ordering(graph, outline, None, rotations), plain.frugal
    )


def _chosen(
    resolvent: Resolvent, z: complex, threshold: float, sigma: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that this rank has chosen, in their order. With each come the number of its
    front in the whole tree, its rotation, and whether that front is in the top."""
    resolvent = resolvent.with_analysis(resolvent.analysis.unspanned())
    analysis, share = resolvent.analysis, resolvent.share
    batch = resolvent.batch(np.array([z]), sigma=None if sigma is None else sigma[None])
    # Any row may be delayed into any of this rank's fronts. Unused pages cost nothing.
    n, remainders = analysis.pattern.n, np.zeros(len(share.numbers), np.uintp)
    label, front, rotation = np.empty(n, np.int32), np.empty(n, np.int32), np.empty((n, 3))
    plan = native.Pivoting(
        z.real, z.imag, threshold, analysis.tree.labels, remainders, 0, n, label, front, rotation
    )
    try:
        with posting(resolvent.pulse, batch) as post:
            fits = _Choice(analysis, batch, post, plan, remainders).run()
    finally:
        native.call("forget", plan, len(remainders))
    with collective_errors(resolvent.comm):
        if not fits:
            raise ParergError("there is not enough memory to pivot: use more nodes")
    done = slice(plan.chosen)
    return label[done], share.numbers[front[done]], rotation[done], np.isin(front[done], share.top)


class _Choice:
    """One rank's way up the tree. What a front leaves, its *remainder*, goes to its parent's rank.

    A remainder's size depends on the rows that were delayed, and is sent ahead. It is 0 if the
    sender has none to give, for lack of memory or after a stop.
    """

    def __init__(
        self,
        analysis: Analysis,
        batch: native.Batch,
        post: Post,
        plan: native.Pivoting,
        remainders: np.ndarray,
    ) -> None:
        self._analysis, self._batch, self._post = analysis, batch, post
        self._plan, self._remainders, self._fits = plan, remainders, True

    def run(self) -> bool:
        """Choose the pivots of all this rank's fronts. Return whether the memory sufficed."""
        share, schedule = self._analysis.share, self._analysis.schedule(1)
        self._choose(np.union1d(share.small, share.large))
        for root, link in schedule.roots[0]:
            for rank, _ in link.up.as_child:
                self._send(root, rank, LINK + link.tag)
        for task in schedule.tasks:
            for child, link in zip(share.children[task.front], task.children, strict=True):
                for rank, _ in link.up.as_parent:
                    self._receive(child, rank, LINK + link.tag)
            self._choose(np.array([task.front], np.int32))
            if own := task.parent:
                for rank, _ in own.up.as_child:
                    self._send(task.front, rank, LINK + own.tag)
        return self._fits

    def _choose(self, fronts: np.ndarray) -> None:
        if self._fits:
            arguments = native.Sweep(len(fronts), fronts), self._batch, self._plan
            self._fits = not native.call("choose", self._analysis.layout.fronts, *arguments)

    def _send(self, front: int, rank: int, tag: int) -> None:
        address = int(self._remainders[front]) * self._fits
        size = address and ctypes.c_int64.from_address(address).value
        self._post.send(np.array([size]), rank, tag)
        data = np.empty(size // 8, np.int64)
        ctypes.memmove(data.ctypes.data, address, size)
        self._post.send(data, rank, tag)

    def _receive(self, front: int, rank: int, tag: int) -> None:
        size = np.zeros(1, np.int64)
        self._post.wait([self._post.receive(size, rank, tag)])
        data = np.empty(size[0] // 8, np.int64)
        self._post.wait([self._post.receive(data, rank, tag)])
        self._fits = self._fits and len(data) > 0 and not self._batch.stopped
        self._fits = self._fits and not native.call("adopt", self._plan, front, data, size[0])

"""Finds an order with 2 x 2 and delayed pivots, where the plain one loses digits.

The choice is made once, at a real energy, by c/pivots.c. The result is a new order and a few
rotations, with which the ordinary sweeps are stable at all poles near that energy.
"""

from __future__ import annotations

import ctypes

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.selinv import native
from parerg.linalg.selinv.analysis import Analysis, Pivots
from parerg.linalg.selinv.resolvent import Resolvent
from parerg.linalg.selinv.share import Stage
from parerg.parallel.comm import collective_errors, gathered, sparse_exchange
from parerg.parallel.events import phase

BYTES = np.dtype(np.uint8)


def pivoted(
    resolvent: Resolvent, z: complex, threshold: float, sigma: np.ndarray | None = None
) -> Analysis:
    """Return an analysis whose multipliers at z stay below about `threshold`. Collective.

    Of a self-energy `sigma` on the pattern, the Hermitian part enters the choice.
    """
    analysis, share, comm = resolvent.analysis, resolvent.share, resolvent.comm
    n = analysis.pattern.n
    batch = resolvent.batch(np.array([z]), sigma=None if sigma is None else sigma[None])
    # Any row may be delayed into any of this rank's fronts. Unused pages cost nothing.
    label, front, rotation = np.empty(n, np.int32), np.empty(n, np.int32), np.empty((n, 3))
    remainders = np.zeros(len(share.numbers), np.uintp)
    plan = native.Pivoting(
        z.real, z.imag, threshold, share.tree.labels, remainders, 0, n, label, front, rotation
    )

    def choose(fronts: np.ndarray, status: int = native.DONE) -> None:
        forest = native.Sweep(len(fronts), fronts)
        with resolvent.pulse.work():
            status = status or native.call("choose", analysis.layout.fronts, forest, batch, plan)
        with collective_errors(comm):
            if status == native.OUT_OF_MEMORY:
                raise ParergError("there is not enough memory to pivot: use more nodes")

    try:
        with phase("Pivot"):
            choose(np.union1d(share.small, share.large))
            for stage in share.stages:
                status = _pass_on(resolvent, stage, plan, remainders)
                choose(np.array([f for f, w in stage.tasks if w == 0], np.int32), status)
    finally:
        native.call("forget", plan, len(remainders))

    done = slice(plan.chosen)
    label, when, rotation = (
        gathered(comm, x) for x in (label[done], share.numbers[front[done]], rotation[done])
    )
    by_row = np.empty_like(rotation)
    by_row[label] = rotation
    pivots = Pivots(label[np.argsort(when, kind="stable")], by_row)
    return Analysis(analysis.pattern, analysis.sides, pivots)


def _pass_on(
    resolvent: Resolvent, stage: Stage, plan: native.Pivoting, remainders: np.ndarray
) -> int:
    """Send the children's remainders to the ranks of their parents. Each starts with its size."""
    pieces: dict[int, list[bytes]] = {}
    for rank, child, w in stage.sends:
        if w == 0:
            address = int(remainders[child])
            size = ctypes.c_int64.from_address(address).value
            pieces.setdefault(rank, []).append(bytes((ctypes.c_char * size).from_address(address)))
    parcels = {rank: [np.frombuffer(b"".join(parts), BYTES)] for rank, parts in pieces.items()}
    (arrived,) = sparse_exchange(resolvent.comm, parcels, [BYTES])[1]
    for _, child, w in sorted(stage.receives):
        if w == 0:
            size = int(arrived[:8].view(np.int64)[0])
            if native.call("adopt", plan, child, arrived[:size], size):
                return native.OUT_OF_MEMORY
            arrived = arrived[size:]
    return native.DONE

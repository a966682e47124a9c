"""Predicts the time and the memory of eliminations on a team of any size, without any messages."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from parerg.linalg.selinv.layout import Layout
from parerg.linalg.selinv.mapping import (
    COMPLEX_COUNT,
    COMPLEX_SELECT,
    COUNT,
    SELECT,
    Mapping,
    deal,
)
from parerg.linalg.selinv.ordering import Ordering
from parerg.linalg.selinv.share import Share

# Seconds, on the core of outline.py's figures. One vector of a solve with a block of them takes
# these for each entry of the factor and for each row.
SOLVE_PER_ENTRY, SOLVE_PER_ROW = 3e-10, 4e-8
# A count's time in a subtree over that of a selected inversion: in large fronts, and in lanes.
COUNT_SHARE = {1: (0.15, 0.2), 2: (0.22, 0.25)}
# For each doubling of a team: the share by which its slowest rank misses the prediction, and the
# seconds of the sums at the end of a sweep.
UNEVEN, MEETINGS = 0.05, 3e-4
# Blocks of many sizes leave gaps in the heap, and wait there until they have been received.
MESSAGE_ROOM = 2
# What a rank keeps for each of its fronts, for each of their rows, and for each of their entries
# apart from the values.
BYTES_PER_FRONT, BYTES_PER_FRONT_ROW, BYTES_PER_ENTRY = 90, 8, 56
BYTES_PER_OUTLINE = 37  # for each front of the whole tree, on every rank
BYTES_TO_ORDER = 105  # for each row of the matrix, on every rank, until the factor needs its memory
FULLEST = 8  # the ranks whose memory is laid out, to find the fullest


@dataclass(frozen=True)
class Work:
    """What a team needs for a pattern of so many `rows` and `nonzeros`.

    One factor has so many stored `entries`, and takes so many `multiplications` with selected
    inversion. A batch of energies takes `seconds` for that, and `count_seconds` to be counted. One
    vector of a block takes `solve_seconds`. `lane_share` of all work is in fronts that cost as much
    for one energy as for the batch. The others take `wave` energies at a time.
    """

    rows: int
    nonzeros: int
    entries: int
    multiplications: float
    seconds: float
    count_seconds: float
    solve_seconds: float
    lane_share: float
    wave: int


@dataclass(frozen=True)
class Prediction(Work):
    """`Work`, with the memory of the fullest rank, which is found only when it is asked for."""

    sides: int
    mapping: Mapping = field(repr=False)

    def work(self) -> Work:
        """Return the figures alone, which are small enough to send."""
        return Work(*(getattr(self, part.name) for part in fields(Work)))

    @property
    def bytes(self) -> int:
        """The fullest rank's memory for counts and selected inversion, with the ordering."""
        return self._fullest[0]

    @property
    def bytes_to_solve(self) -> int:
        """The same if it also solves."""
        return self._fullest[1]

    @cached_property
    def _fullest(self) -> tuple[int, int]:
        loads, ranks = self.mapping.loads, len(self.mapping.whole.ranks)
        single = [group for group in self.mapping.whole if len(group.ranks) == 1]
        single.sort(key=lambda group: -loads.weight[group.roots].sum())
        found = np.zeros(2)
        for group in single[:: -(-ranks // FULLEST)]:
            share = Share(self.mapping, group.ranks[0])
            layout, rows = Layout(share, self.sides), share.owned({1, share.wave}).sum()
            entries = (self.nonzeros + self.rows) / 2 * rows / self.rows
            lists = BYTES_PER_FRONT * len(share.size) + BYTES_PER_FRONT_ROW * int(share.size.sum())
            lists += (BYTES_PER_ENTRY + 16 * self.sides) * entries
            lists += (MESSAGE_ROOM - 1) * layout.needs["messages"]
            needs = [lists + sum(kind.values()) for kind in (layout.needs, layout.needs_to_solve)]
            found = np.maximum(found, needs)
        ordering = 12 * self.rows + 4 * self.nonzeros * (ranks > 1)
        ordering += BYTES_PER_OUTLINE * len(loads.weight)
        to_order = BYTES_TO_ORDER * self.rows + 4 * self.nonzeros
        least, most = ordering + np.maximum(found, to_order)
        return int(least), int(most)


def predict(ordering: Ordering, ranks: int, sides: int, frugal: bool = False) -> Prediction:
    """Return the time and memory of a team of so many ranks. Any rank may ask, alone.

    `sides` is 1 for real matrices and 2 for complex ones. A `frugal` team saves memory by taking
    one energy at a time.
    """
    mapping, graph = deal(ordering.loads(ranks), ranks, frugal), ordering.graph
    loads, wave = mapping.loads, mapping.wave
    select, count = (SELECT, COUNT) if sides == 1 else (COMPLEX_SELECT, COMPLEX_COUNT)
    counting = sides * float(np.interp(loads.lane_share, [0, 1], COUNT_SHARE[sides]))
    uneven, meetings = 1 + UNEVEN * math.log2(ranks), MEETINGS * math.log2(ranks)
    entries = sides * loads.outline.entries
    # A solve is taken to gain from the ranks as a count of one energy does.
    gain = counting * loads.total / mapping.seconds(count, counting, 1)
    return Prediction(
        graph.n,
        graph.nonzeros,
        entries,
        sides * loads.outline.multiplications,
        uneven * mapping.seconds(select, sides, wave) + meetings,
        uneven * mapping.seconds(count, counting, wave) + meetings,
        (SOLVE_PER_ENTRY * entries + SOLVE_PER_ROW * graph.n) / gain,
        loads.lane_share,
        wave,
        sides,
        mapping,
    )

"""One rank's share of the tree, and where its fronts, panels and blocks lie in memory."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.mapping import TOP, Mapping
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.tree import Tree
from parerg.parallel.comm import offsets, ranges

COMPLEX = 16  # bytes
# The small fronts' factor holds four energies, so in a large sheet it would be most of the memory.
# About so many bytes of it are kept at once. Eliminating the rest again adds 3 to 8% to the time.
GROUP = 2**25


@dataclass(frozen=True)
class Stage:
    """What a rank does in one stage of the top, for the energies w of a wave.

    `tasks` are its (front, w). On the way up, it first `sends` and `receives` the blocks
    (rank, child, w); on the way down they return. `rows` are the pivots of all the stage's fronts.
    """

    rows: np.ndarray
    tasks: list[tuple[int, int]] = field(default_factory=list)
    sends: list[tuple[int, int, int]] = field(default_factory=list)
    receives: list[tuple[int, int, int]] = field(default_factory=list)


@dataclass(frozen=True)
class Share:
    """A rank's subtrees, the top, and the roots of the other ranks' subtrees.

    Its rows are its `own_rows`, and then all those of the top. `small` and `large` list its
    subtrees' fronts. `numbers` has each front's number in the whole tree, and `copies` the
    energies for which its boundary block is kept between two sweeps. The block of a front of the
    top is needed only in the stages that its `lifetimes` give, from its own to its parent's.
    """

    tree: Tree
    numbers: np.ndarray
    own_rows: int
    small: np.ndarray
    large: np.ndarray
    stages: list[Stage]
    wave: int
    copies: np.ndarray
    lifetimes: dict[int, range]

    @classmethod
    def of(cls, whole: Tree, mapping: Mapping, rank: int) -> Share:
        """Cut a rank's share out of the whole tree."""
        own, top = mapping.rank == rank, mapping.rank == TOP
        has_parent = whole.parent >= 0
        below_top = has_parent & top[whole.parent]
        numbers = np.flatnonzero(own | top | below_top)
        local = np.full(len(own) + 1, -1, np.int32)
        local[numbers] = np.arange(len(numbers))

        owner = {int(f): [mapping.rank[f]] * mapping.wave for f in np.flatnonzero(below_top)}
        for fronts, owners in zip(mapping.stages, mapping.owners, strict=True):
            owner |= dict(zip(fronts.tolist(), owners.tolist(), strict=True))
        worked = own.copy()
        worked[[f for f, ranks in owner.items() if rank in ranks]] = True
        tree = whole if own.all() else _part(whole, numbers, local, own, top, worked)

        leaves_lanes = mapping.in_lanes & has_parent & ~mapping.in_lanes[whole.parent]
        copies, lifetimes = LANES * (own & leaves_lanes), {}

        stages, stage_of = list[Stage](), dict[int, int]()
        for fronts in mapping.stages:
            stage_of |= dict.fromkeys(fronts.tolist(), len(stages))
            stages.append(Stage(ranges(*tree.pivot_rows(local[fronts]))))
            for f in fronts.tolist():
                stages[-1].tasks.extend((local[f], w) for w, r in enumerate(owner[f]) if r == rank)
        for child in np.flatnonzero(below_top).tolist():
            f = int(whole.parent[child])
            stage, handled = stages[stage_of[f]], []
            for w, (giver, taker) in enumerate(zip(owner[child], owner[f], strict=True)):
                if giver == rank != taker:
                    stage.sends.append((taker, local[child], w))
                elif taker == rank != giver:
                    stage.receives.append((giver, local[child], w))
                handled += [w] * (rank in (giver, taker))
            copies[child] = max(copies[child], _copies_for(handled))
            if handled and top[child]:
                lifetimes[int(local[child])] = range(stage_of[child], stage_of[f] + 1)

        small, large = (local[:-1][own & kind] for kind in (mapping.in_lanes, ~mapping.in_lanes))
        own_rows, copies = int(whole.pivots[own].sum()), copies[numbers].astype(np.int32)
        return cls(tree, numbers, own_rows, small, large, stages, mapping.wave, copies, lifetimes)


def _copies_for(energies: list[int]) -> int:
    """Energy w lies in copy w modulo their number, which has to divide the lanes'."""
    divisors = (c for c in range(1, LANES + 1) if LANES % c == 0)
    return next(c for c in divisors if len({w % c for w in energies}) == len(energies)) * bool(
        energies
    )


def _part(
    whole: Tree,
    numbers: np.ndarray,
    local: np.ndarray,
    own: np.ndarray,
    top: np.ndarray,
    worked: np.ndarray,
) -> Tree:
    """The fronts `numbers`, with the entries of those that are `worked` on."""
    kept = np.concatenate([ranges(*whole.pivot_rows(np.flatnonzero(f))) for f in (own, top)])
    local_row = np.full(len(whole.labels), -1, np.int32)
    local_row[kept] = np.arange(len(kept))
    rows = ranges(whole.row_start[numbers], whole.row_start[numbers + 1])
    counts = np.diff(whole.entry_start)[numbers] * worked[numbers]
    entries = ranges(whole.entry_start[numbers], whole.entry_start[numbers] + counts)
    return Tree(
        whole.pivots[numbers],
        whole.size[numbers],
        local[whole.parent[numbers]],
        offsets(whole.size[numbers]),
        local_row[whole.rows[rows]],
        whole.place[rows],
        offsets(counts),
        whole.entry_row[entries],
        whole.entry_column[entries],
        whole.labels[kept],
        whole.source[entries],
        whole.image[entries],
    )


def _block_starts(sizes: np.ndarray, lifetimes: dict[int, range]) -> tuple[np.ndarray, int]:
    """Where each block starts, and the room for all. Those of different stages share memory."""
    lasting = sizes.copy()
    lasting[list(lifetimes)] = 0
    starts = offsets(lasting)
    placed: list[int] = []
    for f in sorted(lifetimes, key=lambda f: -sizes[f]):
        starts[f] = starts[-1]
        for other in sorted(placed, key=starts.__getitem__):  # the first gap that is wide enough
            ours, theirs = lifetimes[f], lifetimes[other]
            at_once = ours.start < theirs.stop and theirs.start < ours.stop
            if at_once and starts[other] < starts[f] + sizes[f]:
                starts[f] = max(starts[f], starts[other] + sizes[other])
        placed.append(f)
    return starts[:-1], int((starts[:-1] + sizes).max(initial=0))


class Layout:
    """A share's places in memory. `sides` is 1 for real matrices and 2 for complex ones.

    `needs` has the bytes of each array that the sweeps work in. A `Solver` keeps the factor of all
    small fronts, which makes that `needs_to_solve`. Selected inversion keeps that of one of their
    `groups` only, and eliminates the others again when it comes back down to them. A sweep that
    keeps no factor puts each panel in that room too.
    """

    def __init__(self, share: Share, sides: int) -> None:
        tree = share.tree
        m, p = tree.size.astype(np.int64), tree.pivots.astype(np.int64)
        q = m - p
        self.block_size = q * (q + 1) // 2 if sides == 1 else q * q
        self.block, all_blocks = _block_starts(self.block_size * share.copies, share.lifetimes)
        self.block[share.copies == 0] = -1
        panel, up_slot, down_slot = np.zeros((3, len(m)), np.int64)
        self.fronts = fronts = tree.for_kernels()
        fronts.panel, fronts.up_slot, fronts.down_slot = panel, up_slot, down_slot
        fronts.block, fronts.copies = self.block, share.copies

        self.needs: dict[object, int] = {
            "blocks": COMPLEX * all_blocks,
            "diagonal": COMPLEX * LANES * len(tree.labels),
            "packing": native.PACKING_BYTES,
            "stack": 0,
        }
        flags, panels = np.empty(len(m), np.uint8), []

        def place(name: object, forest: np.ndarray, width: int) -> None:
            starts = offsets(m[forest] * p[forest])
            panel[forest] = starts[:-1]
            stack = native.call("slots", fronts, native.Sweep(len(forest), forest), flags)
            number, largest = COMPLEX * width, int(np.diff(starts).max(initial=0))
            self.needs[name] = number * sides * int(starts[-1])
            self.needs["stack"] = max(self.needs["stack"], number * stack)
            panels.append(number * sides * largest)

        place("small", share.small, LANES)
        for w in range(share.wave):
            place(("large", w), share.large, 1)
        for stage in share.stages:
            for front, w in stage.tasks:
                place(("top", front, w), np.array([front], np.int32), 1)

        before = COMPLEX * LANES * sides * offsets((m * p)[share.small])
        is_root = (share.copies > 0) | (tree.parent < 0)
        cuts = _group_cuts(before, np.flatnonzero(is_root[share.small]) + 1)
        self.groups = np.split(share.small, cuts[1:-1])
        self.needs["small"] = int(np.diff(before[cuts]).max(initial=max(panels)))
        one_energy = int(before[-1]) // LANES
        self.needs_to_solve = self.needs | {"small": max(self.needs["small"], one_energy)}


def _group_cuts(before: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Cuts a list of fronts into groups of about `GROUP` bytes, at the `ends` of its subtrees.

    `before` has the bytes before each front, and then all. The last group is a full one, since it
    is eliminated only once.
    """
    full = np.searchsorted(before[ends], np.arange(before[-1] - GROUP, 0, -GROUP))
    return np.union1d(ends[full], [0, len(before) - 1])

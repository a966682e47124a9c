"""What one rank does in the top, and which parts of the boundary blocks it sends and receives."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.share import Share, Spread
from parerg.linalg.selinv.tree import Tree
from parerg.parallel.comm import offsets

Runs = list[tuple[int, slice]]  # the other rank and the numbers in the block, for each message


@dataclass(frozen=True)
class Packing:
    """The columns of a boundary block that a rank has for the child or for the parent.

    Column j begins at `start[j]`, and is `whole` or begins at the diagonal (c/spanning.h: move).
    The rank has the runs `as_child` in the child only, and those `as_parent` in the parent only.
    """

    start: np.ndarray
    whole: bool
    as_child: Runs
    as_parent: Runs


class Link:
    """The way of a child's boundary block to its parent, `up`, and of G on it back `down`.

    A column of the child goes whole into one column of the parent, `place`. So each run of columns
    with the same two owners is one message, straight out of the block.
    """

    def __init__(
        self, tag: int, child: Spread, parent: Spread, place: np.ndarray, rank: int, sides: int
    ) -> None:
        q, m = len(place), child.cuts[-1]
        self.tag, self.place, self.boundary = tag, place, np.arange(m - q, m, dtype=np.int32)
        below, above = child.by_column[m - q :], parent.by_column[place]
        held = (below == rank) | (above == rank)
        changes = np.flatnonzero((below[1:] != below[:-1]) | (above[1:] != above[:-1])) + 1
        runs = [(a, b) for a, b in pairwise([0, *changes.tolist(), q]) if below[a] != above[a]]

        def packing(lengths: np.ndarray | int, whole: bool) -> Packing:
            start = offsets(held * lengths)
            as_child, as_parent = (
                [(int(other[a]), slice(start[a], start[b])) for a, b in runs if own[a] == rank]
                for own, other in ((below, above), (above, below))
            )
            return Packing(start, whole, as_child, as_parent)

        self.up = packing(sides * np.arange(q, 0, -1) - (sides - 1), False)
        self.down = self.up if len(child.crew) == 1 else packing(sides * q, True)


@dataclass
class Task:
    """This rank's part in one front of the top, for energy `w` of a wave.

    `local` has each column's number among the rank's own, or -1, and `before[b]` counts those in
    the blocks before b. `panels` has the places of its blocks' multipliers in the top's factor.
    """

    front: int
    w: int
    spread: Spread
    local: np.ndarray
    before: list[int]
    panels: dict[int, slice]
    children: list[Link] = field(default_factory=list)
    parent: Link | None = None


class Schedule:
    """A rank's `tasks` in the top, in their order on the way up, for a `wave` of energies.

    `roots[w]` has the rank's subtrees below the top, each with its link. All ranks of a group take
    its fronts in one order, and after those of smaller groups, so none waits in a circle.
    """

    def __init__(self, share: Share, tree: Tree, sides: int, wave: int) -> None:
        self.wave, rank, used = wave, share.rank, 0
        tasks: dict[tuple[int, int], Task] = {}
        for front, w, spread in share.tasks(wave):
            own, panels = spread.by_column == rank, {}
            before = offsets(own)
            for block, size in spread.panel_sizes(rank).items():
                panels[block] = slice(used, used := used + sides * size)
            local = np.where(own, before[:-1], -1).astype(np.int32)
            tasks[front, w] = Task(front, w, spread, local, before[spread.cuts].tolist(), panels)
        self.tasks = list(tasks.values())

        self.roots: list[list[tuple[int, Link]]] = [[] for _ in range(wave)]
        # Counted from the root downward, a link has one number on all ranks of the parent's group.
        pairs = ((f, child) for f in reversed(share.top) for child in share.children[f])
        roots = set(share.roots)
        for number, (front, child) in enumerate(pairs):
            place = tree.place[
                tree.row_start[child] + share.pivots[child] : tree.row_start[child + 1]
            ]
            for w in range(wave):
                below, above = tasks.get((child, w)), tasks.get((front, w))
                if not (below or above or child in roots):
                    continue
                spreads = share.spreads(child, wave)[w], share.spreads(front, wave)[w]
                link = Link(LANES * number + w, *spreads, place, rank, sides)
                if above:
                    above.children.append(link)
                if below:
                    below.parent = link
                if child in roots:
                    self.roots[w].append((child, link))

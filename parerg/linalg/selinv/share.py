"""One rank's share of the fronts, and how the columns of a front of the top lie on its ranks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parerg.linalg.selinv.mapping import Mapping, block_width
from parerg.parallel.comm import offsets, ranges


@dataclass(frozen=True)
class Spread:
    """A front's columns on its `crew`: block b, from `cuts[b]` up to `cuts[b + 1]`, on `owners[b]`.

    The first `panels` blocks hold the pivots. None is wider than `width` + 1.
    """

    crew: range
    cuts: list[int]
    owners: list[int]
    panels: int
    width: int

    @classmethod
    def of(cls, crew: range, pivots: int, size: int, paired: np.ndarray | None) -> Spread:
        """Deal the blocks to and fro, which evens out the triangle that elimination works on.

        A pivot that is `paired` stays in one block with the next.
        """
        width = size if len(crew) == 1 else block_width(size, len(crew))
        starts = np.arange(0, pivots, width)
        if paired is not None:
            starts[1:] += paired[starts[1:] - 1]
        starts = starts[starts < pivots].tolist()
        cuts, turns = [*starts, *range(pivots, size, width), size], [*crew, *reversed(crew)]
        owners = [turns[block % len(turns)] for block in range(len(cuts) - 1)]
        return cls(crew, cuts, owners, len(starts), width)

    @cached_property
    def by_column(self) -> np.ndarray:
        """The owner of each column."""
        return np.repeat(np.array(self.owners, np.int32), np.diff(self.cuts))

    def panel_sizes(self, rank: int) -> dict[int, int]:
        """Return the multipliers on one side of each block of pivots that a rank owns."""
        cuts, own = self.cuts, (b for b in range(self.panels) if self.owners[b] == rank)
        return {b: (cuts[-1] - cuts[b]) * (cuts[b + 1] - cuts[b]) for b in own}


class Share:
    """The fronts that one rank knows, with its own numbers for them and for their rows.

    These are its subtrees, whose fronts are `small` or `large`; the `top` of the groups that it is
    in, from its own group outward; and their other children, of which it knows only the boundary.
    `numbers` has each one's number in the whole outline. The rank's first `own_rows` rows are the
    pivots of its subtrees, and those of its top follow, in that order. `row` has each front's first
    pivot among them, or -1. `paired` marks the matrix rows that begin a 2 x 2 pivot.

    The subtrees below the top have these `roots`, some of them `large_roots`. A small front is
    `leaving_lanes` if its parent is large or in the top.
    """

    def __init__(self, mapping: Mapping, rank: int, paired: np.ndarray | None = None) -> None:
        loads, outline = mapping.loads, mapping.loads.outline
        self.mapping, self.rank, self.wave, self._paired = mapping, rank, mapping.wave, paired
        self.groups = mapping.whole.around(rank)[::-1]
        roots, top = self.groups[0].roots, [f for group in self.groups for f in group.fronts]
        own = ranges(loads.first[roots], roots + 1)
        children = {f: loads.children(f) for f in top}
        others = np.setdiff1d(np.array(sum(children.values(), top), int), roots)
        self.numbers = numbers = np.insert(own, np.searchsorted(own, others), others)
        self.pivots, self.size = outline.pivots[numbers], outline.size[numbers]
        local = np.full(len(outline.size) + 1, -1, np.int32)
        local[numbers] = np.arange(len(numbers), dtype=np.int32)
        self.parent = local[outline.parent[numbers]]
        self.top: list[int] = local[top].tolist()
        self.children = {int(local[f]): local[found].tolist() for f, found in children.items()}
        self.roots: list[int] = local[roots[outline.parent[roots] >= 0]].tolist()

        in_lanes, own = loads.in_lanes[own], local[own]
        self.small, self.large = own[in_lanes], own[~in_lanes]
        self.pivoted = np.append(own, local[top])  # the fronts whose pivots are rows of this rank
        starts, self.row = offsets(self.pivots[self.pivoted]), np.full(len(numbers), -1, np.int32)
        self.row[self.pivoted] = starts[:-1]
        self.own_rows, self.rows = int(starts[len(own)]), int(starts[-1])

        is_small = np.zeros(len(numbers) + 1, bool)
        is_small[self.small] = is_small[-1] = True
        self.leaving_lanes = self.small[~is_small[self.parent[self.small]]]
        self.large_roots = [root for root in self.roots if not is_small[root]]
        self._spreads: dict[tuple[int, int], list[Spread]] = {}

    def wave_for(self, energies: int) -> int:
        """Return how many of so many energies the large fronts take at once. With few energies,
        whole groups take one after the other, or crews would be idle."""
        return self.wave if 2 * energies > self.wave else 1

    def spreads(self, front: int, wave: int) -> list[Spread]:
        """Return where the columns of a front of the top, or of its child, lie for each energy."""
        if (front, wave) not in self._spreads:
            outline, number, paired = self.mapping.loads.outline, int(self.numbers[front]), None
            if self._paired is not None:
                paired = self._paired[outline.order[outline.first[number] :][: self.pivots[front]]]
            shape, crews = (int(self.pivots[front]), int(self.size[front])), self.mapping.crews
            made = {crew: Spread.of(crew, *shape, paired) for crew in set(crews(number, wave))}
            self._spreads[front, wave] = [made[crew] for crew in crews(number, wave)]
        return self._spreads[front, wave]

    def tasks(self, wave: int) -> list[tuple[int, int, Spread]]:
        """Return this rank's work in the top on the way up: the front, the energy, the columns."""
        return [
            (front, w, spread)
            for front in self.top
            for w, spread in enumerate(self.spreads(front, wave))
            if self.rank in spread.owners
        ]

    def owned(self, waves: set[int]) -> np.ndarray:
        """Return which of this rank's rows it eliminates, for some energy of one of these waves."""
        found = np.arange(self.rows) < self.own_rows
        for front, _, spread in (task for wave in waves for task in self.tasks(wave)):
            first, count = self.row[front], self.pivots[front]
            found[first : first + count] |= spread.by_column[:count] == self.rank
        return found

    def shared_rows(self) -> list[int]:
        """Return, for each of the `groups`, the first row that all of its ranks have."""
        pivots = self.mapping.loads.outline.pivots
        counts = [int(pivots[group.fronts].sum()) for group in self.groups]
        return (self.own_rows + offsets(counts)[:-1]).tolist()

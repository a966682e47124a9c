"""Where one rank's fronts, factors and boundary blocks lie in its memory."""

from __future__ import annotations

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.share import Share
from parerg.parallel.comm import offsets

COMPLEX = 16  # bytes
# The small fronts' factor holds four energies, so in a large sheet it would be most of the memory.
# About so many bytes of it are kept at once. Eliminating the rest again adds 3 to 8% to the time.
GROUP = 2**25


class Layout:
    """A share's places in memory. `sides` is 1 for real matrices and 2 for complex ones.

    `needs` has the bytes of each array that the sweeps work in. A `Solver` keeps the factor of all
    small fronts, which makes that `needs_to_solve`. Selected inversion keeps that of one of their
    `groups` only, and eliminates the others again when it comes back down to them. A sweep that
    keeps no factor puts each panel in that room too. "messages" is no array, but an estimate of
    the boundary blocks of the top that are on their way at one time.
    """

    def __init__(self, share: Share, sides: int) -> None:
        m, p = share.size.astype(np.int64), share.pivots.astype(np.int64)
        q = m - p
        self.block_size = q * (q + 1) // 2 if sides == 1 else q * q
        starts = LANES * offsets(self.block_size[share.leaving_lanes])
        self.block, is_handed = np.zeros(len(m), np.int64), np.zeros(len(m), np.uint8)
        self.block[share.leaving_lanes] = starts[:-1]
        self.block[share.large_roots] = ~np.arange(len(share.large_roots))
        is_handed[share.leaving_lanes] = is_handed[share.large_roots] = 1
        panel, up_slot, down_slot = np.zeros((3, len(m)), np.int64)
        child, sibling = np.empty((2, len(m)), np.int32)
        self.fronts = fronts = native.Fronts(share.pivots, share.size, share.parent, child, sibling)
        native.call("link", fronts, len(m))
        fronts.panel, fronts.up_slot, fronts.down_slot = panel, up_slot, down_slot
        fronts.is_handed, fronts.block = is_handed, self.block

        self.needs: dict[object, int] = {
            "blocks": COMPLEX * int(starts[-1]),
            "diagonal": COMPLEX * LANES * share.rows,
            "packing": native.PACKING_BYTES,
            "stack": 0,
            "top": 0,
            "messages": 0,
        }
        flags, panels = np.empty(len(m), np.uint8), []

        def place(name: object, forest: np.ndarray, width: int) -> None:
            starts = offsets(m[forest] * p[forest])
            panel[forest] = starts[:-1]
            stack = native.call("slots", fronts, native.Sweep(len(forest), forest), flags)
            number, largest = COMPLEX * width, int(np.diff(starts).max(initial=0))
            self.needs[name] = number * sides * int(starts[-1])
            self._at_least("stack", number * stack)
            panels.append(number * sides * largest)

        place("small", share.small, LANES)
        place(("large", 0), share.large, 1)
        self.needs |= {("large", w): self.needs["large", 0] for w in range(share.wave)}
        for wave in {1, share.wave}:
            self._place_top(share, sides, wave)

        before = COMPLEX * LANES * sides * offsets((m * p)[share.small])
        is_root = (is_handed > 0) | (share.parent < 0)
        cuts = _group_cuts(before, np.flatnonzero(is_root[share.small]) + 1)
        self.groups = np.split(share.small, cuts[1:-1])
        self.needs["small"] = int(np.diff(before[cuts]).max(initial=max(panels)))
        one_energy = int(before[-1]) // LANES
        self.needs_to_solve = self.needs | {"small": max(self.needs["small"], one_energy)}

    def _at_least(self, name: str, size: float) -> None:
        self.needs[name] = max(self.needs[name], int(size))

    def _place_top(self, share: Share, sides: int, wave: int) -> None:
        """Make room for this rank's columns of each front of the top, and for their factor."""
        factor, travelling = 0, dict.fromkeys(share.top, 0.0)
        for front, _, spread in share.tasks(wave):
            m, own = spread.cuts[-1], int(np.count_nonzero(spread.by_column == share.rank))
            factor += sum(spread.panel_sizes(share.rank).values())
            self._at_least("stack", COMPLEX * m * own * (1 if own == m else sides))
            blocks = self.block_size[[front, *share.children[front]]].sum()
            travelling[front] += blocks * own / m * (1 if own == m else 2)
        self._at_least("top", COMPLEX * sides * factor)
        below = wave * self.block_size[share.large_roots].sum()
        self._at_least("messages", COMPLEX * max([below, *travelling.values()]))


def _group_cuts(before: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the cuts of a list of fronts into groups of about `GROUP` bytes.

    `before` has the bytes before each front, and then all. A cut is at one of the `ends` of the
    subtrees. The last group is a full one, since it is eliminated only once.
    """
    full = np.searchsorted(before[ends], np.arange(before[-1] - GROUP, 0, -GROUP))
    return np.union1d(ends[full], [0, len(before) - 1])

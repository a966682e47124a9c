"""Which ranks eliminate which front, and how long that takes.

This is proportional mapping (Pothen and Sun, SIAM J. Sci. Comput. 14, 1253, 1993). A group of ranks
takes the highest fronts of its forest together, until the rest falls into two parts that suit two
smaller groups. A group of one rank takes whole subtrees. All other fronts make up the *top*.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.outline import SECONDS, SMALL_FRONT, Outline, seconds

# The columns that a rank takes in a row. Narrower blocks multiply more slowly, and with wider ones
# the ranks wait longer for each other's multipliers.
BLOCK = 64
STAGE_SECONDS = 4e-4  # the Python and the latency of one front of the top, for one energy
SECONDS_PER_BYTE = 5e-10  # into or out of one rank
# More energies at once need fewer messages, but each needs room for its own factor. So the
# smallest wave is taken that is within this factor of the fastest.
WAVE_SLACK = 1.08
# A group takes at most so many fronts, and gives up after so many that balanced no better.
MOST_FRONTS, PATIENCE = 32, 5
MOST_CHILDREN = 256  # of a front of the top. Each has its own messages.
HEAVY = 6  # the subtrees for which each division is tried. Lighter ones fill up.
# What each halving of a group is expected to lose, and what more an odd group loses, since it
# cannot divide by energy.
LOSS, ODD_LOSS = 0.08, 0.1
SHARED = 1.0  # A subtree of more than this many ranks' even shares will not stay on one rank.
_SUBSETS = (np.arange(2**HEAVY)[:, None] >> np.arange(HEAVY) & 1).astype(bool)


class Pace(NamedTuple):
    """What a kind of sweep takes, relative to a selected inversion with a real H: of the time of
    the multiplications `up` and `down`, of that for the fronts' `entries`, and of the `bytes`."""

    up: float
    down: float
    entries: float
    bytes: float


SELECT, COUNT = Pace(1 / 3, 2 / 3, 1, 1), Pace(0.11, 0, 0.25, 0.5)
COMPLEX_SELECT, COMPLEX_COUNT = Pace(2 / 3, 4 / 3, 2, 2), Pace(0.37, 0, 0.6, 2)


class Loads:
    """An outline's predicted times on one rank, for one batch with a real H.

    `weight` is the time of each front's subtree, which begins at the front `first`. `path` is the
    part of it that no number of ranks can shorten. `in_lanes` marks the subtrees of small fronts.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline, (self.first, largest) = outline, outline.subtrees()
        self.in_lanes = largest <= SMALL_FRONT
        cost = seconds(outline.pivots, outline.size, self.in_lanes)
        running = np.append(0, np.cumsum(cost))
        self.total, self.weight = float(running[-1]), running[1:] - running[self.first]
        self.lane_share = 1 - float(cost[~self.in_lanes].sum()) / self.total
        cost[outline.size > 4 * BLOCK] = 0
        self.path = np.zeros(len(cost))
        native.call("longest", len(cost), outline.parent, cost, self.path)
        self._prices = SECONDS[native.fastest().large]
        self._arranged: dict[tuple[int, int, int], tuple[float, int, int]] = {}
        self.mappings: dict[tuple[int, bool], Mapping] = {}

    def children(self, front: int) -> list[int]:
        """Return a front's children, last first, but no more than one too many for the top."""
        found, child = list[int](), front - 1
        while child >= self.first[front] and len(found) <= MOST_CHILDREN:
            found.append(child)
            child = int(self.first[child]) - 1
        return found

    def alone(self, front: int) -> float:
        """Return the seconds for a batch of a large front, within one rank's subtree."""
        p, m = int(self.outline.pivots[front]), int(self.outline.size[front])
        multiply, entry, start = self._prices
        return multiply * (m**3 - (m - p) ** 3) / 2 + entry * m * m + start

    def spanned(self, front: int, members: int, pace: Pace) -> float:
        """Return the seconds for one energy of a front of the top, on so many ranks."""
        p, m = int(self.outline.pivots[front]), int(self.outline.size[front])
        q, (multiply, entry, _) = m - p, (price / LANES for price in self._prices)
        work, number = multiply * (m**3 - q**3) / 2, 16 * pace.bytes * SECONDS_PER_BYTE
        ways = 2 if pace.down else 1
        # Each way, about half of the children's blocks and of its own change their rank.
        moved = (entry * pace.entries * m * m + ways * number * (m * m + q * q) / 4) / members
        if members == 1:
            return (pace.up + pace.down) * work + moved + STAGE_SECONDS * ways / 2
        # The blocks of pivots form a chain. Each link sends a panel, and multiplies it by a block.
        # That overlaps with the shared work only in part.
        panels, block = p * (m + q) / 2, block_width(m, members)
        shared = work / members * (1.1 + block * members / (2 * m))
        up = math.hypot(pace.up * shared, panels * (number + 4.5 * pace.up * block * multiply))
        down = math.hypot(pace.down * shared, panels * (number + 3 * pace.down * block * multiply))
        steps = ways * (2 + p / block) * STAGE_SECONDS / 4
        return up + down * (ways - 1) + 1.5 * moved + steps

    def arranged(self, front: int, ranks: int, wave: int) -> tuple[float, int, int]:
        """Return the fastest way for a group to take a front: the seconds of a batch, the number of
        its crews that take different energies at once, and the members of each crew."""
        if (front, ranks, wave) in self._arranged:
            return self._arranged[front, ranks, wave]
        found, most = [], max(int(self.outline.size[front]) // (2 * BLOCK), 1)
        for crews in (1, 2, LANES):
            members = min(ranks // crews, most) * (crews <= wave)
            while members:
                found.append((self.spanned(front, members, SELECT) * LANES / crews, crews, members))
                members //= 2
        return self._arranged.setdefault((front, ranks, wave), min(found))


def block_width(size: int, members: int) -> int:
    """Return the columns of a block. With many blocks for each rank, waiting matters less."""
    return BLOCK if size < 16 * BLOCK * members else 2 * BLOCK


@dataclass(frozen=True)
class Group:
    """Consecutive `ranks`, and the `fronts` of the top that they take together, children first.

    Before those, its two `halves` work apart. A group of one rank has the subtrees of its `roots`.
    """

    ranks: range
    fronts: list[int]
    halves: list[Group]
    roots: np.ndarray

    def around(self, rank: int) -> list[Group]:
        """Return the groups that hold a rank, from this one down to the rank's own."""
        inner = [half for half in self.halves if rank in half.ranks]
        return [self, *(inner[0].around(rank) if inner else [])]

    def __iter__(self) -> Iterator[Group]:
        yield self
        for half in self.halves:
            yield from half


@dataclass(frozen=True)
class Mapping:
    """The groups of a team, of which `whole` is the largest.

    `ranks` has the group of each front of the top and of each of their children. The large fronts
    take `wave` energies at a time. Unless they are `spanning`, one rank takes each front.
    """

    loads: Loads
    whole: Group
    ranks: dict[int, range]
    wave: int
    spanning: bool = True

    def crews(self, front: int, wave: int) -> list[range]:
        """Return the ranks that take a front, for each energy of a wave."""
        ranks, crews, members = self.ranks[front], 1, 1
        if len(ranks) > 1 and self.spanning:
            _, crews, members = self.loads.arranged(front, len(ranks), wave)
        return [ranks[w % crews * len(ranks) // crews :][:members] for w in range(wave)]

    def seconds(self, pace: Pace, below: float, wave: int) -> float:
        """Return the time of a batch. Subtrees take `below` times their weight."""

        def of(group: Group) -> float:
            own = 0.0
            for front in group.fronts:
                _, crews, members = self.loads.arranged(front, len(group.ranks), wave)
                own += self.loads.spanned(front, members, pace) * LANES / crews
            before = below * float(self.loads.weight[group.roots].sum())
            return own + max(map(of, group.halves), default=before)

        return of(self.whole)


def deal(loads: Loads, ranks: int, frugal: bool = False) -> Mapping:
    """Return the mapping for a team. A `frugal` one takes one energy at a time, to save memory."""
    if (ranks, frugal) not in loads.mappings:
        best, allowed = None, math.inf
        for wave in (w for w in (LANES, 2, 1) if w <= (1 if frugal else ranks)):
            mapping = _Division(loads, ranks, wave).mapping()
            if (time := mapping.seconds(SELECT, 1, wave)) > allowed:
                break
            best, allowed = mapping, min(allowed, WAVE_SLACK * time)
        assert best is not None
        loads.mappings[ranks, frugal] = best
    return loads.mappings[ranks, frugal]


class _Division:
    """Divides a team into groups, from the roots downward.

    To judge a division it needs the time that each half will take. It expects a subtree to get
    ranks in proportion to its weight, and adds what its highest fronts lose by having several.
    """

    def __init__(self, loads: Loads, ranks: int, wave: int) -> None:
        self._loads, self._ranks, self._wave, weight = loads, ranks, wave, loads.weight
        heavy = np.flatnonzero(weight > SHARED * loads.total / ranks)
        self._heavy = np.sort(heavy[np.argsort(-weight[heavy])[: 4 * ranks]])
        losses = [0.0]
        for front in self._heavy.tolist():
            count = 2 * max(round(ranks * weight[front] / loads.total / 2), 1)
            together, alone = loads.arranged(front, count, wave)[0], loads.alone(front)
            losses.append(min(count * together - alone, count * alone))
        self._losses = np.cumsum(losses)

    def mapping(self) -> Mapping:
        """Return the mapping of the whole tree on the whole team."""
        parent = self._loads.outline.parent
        whole = self._group(np.flatnonzero(parent < 0), range(self._ranks))
        homes = {
            front: group.ranks
            for group in whole
            for front in (*group.fronts, *group.roots[parent[group.roots] >= 0].tolist())
        }
        return Mapping(self._loads, whole, homes, self._wave)

    def _shared(self, roots: np.ndarray) -> np.ndarray:
        """Return the weights of subtrees with the losses of their highest fronts."""
        first, end = np.searchsorted(self._heavy, [self._loads.first[roots], roots + 1])
        return self._loads.weight[roots] + self._losses[end] - self._losses[first]

    def _group(self, roots: np.ndarray, ranks: range) -> Group:
        """Return the group for a forest. It takes the heaviest root again and again, and keeps as
        many of those as leave the least time for itself and its slower half."""
        if len(ranks) == 1:
            return Group(ranks, [], [], np.sort(roots))
        loads, count, fronts, spent = self._loads, len(ranks), list[int](), 0.0
        least, kept, parts, cut = float(loads.weight[roots].sum()), 0, (roots, roots[:0]), 1
        while True:
            roots = roots[np.argsort(-loads.weight[roots], kind="stable")]
            time, near, first_ranks = self._halved(roots, count)
            if spent + time <= least:
                least, kept, cut = spent + time, len(fronts), first_ranks
                parts = roots[near], roots[~near]
            ideal = spent + loads.weight[roots].sum() / count
            stale = len(fronts) - kept >= PATIENCE and len(parts[1]) > 0
            if not len(roots) or least <= 1.01 * ideal or stale or len(fronts) == MOST_FRONTS:
                break
            front = int(roots[0])
            if len(children := loads.children(front)) > MOST_CHILDREN:
                break
            spent += loads.arranged(front, count, self._wave)[0] + len(children) * STAGE_SECONDS
            fronts.append(front)
            roots = np.append(roots[1:], np.array(children, roots.dtype))
        halves = list(map(self._group, parts, (ranks[:cut], ranks[cut:])))
        return Group(ranks, sorted(fronts[:kept]), halves, roots[:0])

    def _halved(self, roots: np.ndarray, ranks: int) -> tuple[float, np.ndarray, int]:
        """Return the best division of subtrees, heaviest first, between two groups: the expected
        time, which subtrees the first group gets, and its number of ranks."""
        if not len(roots):
            return 0.0, np.zeros(0, bool), ranks // 2
        heavy, plain = min(len(roots), HEAVY), self._loads.weight[roots]
        weight = self._shared(roots) if ranks > 2 else plain
        total, light = weight.sum(), np.append(0, np.cumsum(weight[heavy:]))
        subsets = np.tile(_SUBSETS[: 2**heavy, :heavy], (2, 1))
        own = subsets @ weight[:heavy]
        # Of the shares that the light subtrees can make up, take that nearest to a half.
        fair = np.clip(0.5, own / total, (own + light[-1]) / total) * ranks
        first = np.clip(np.floor(fair) + (np.arange(len(own)) >= 2**heavy), 1, ranks - 1)
        middles = (light[1:] + light[:-1]) / 2
        filled = np.searchsorted(middles, first / ranks * total - own)
        own, time = own + light[filled], np.zeros(len(own))
        losses, path = (weight - plain)[:heavy], self._loads.path[roots[:heavy]]
        for chosen, work, count in ((subsets, own, first), (~subsets, total - own, ranks - first)):
            loss = 1 + LOSS * np.log2(count) + ODD_LOSS * (count % 2) * (self._wave > 1)
            even = np.where(count > 1, work / count * loss, work - chosen @ losses)
            time = np.maximum(time, np.maximum(even, (chosen * path).max(axis=1)))
        time[(filled == 0) & ~subsets.any(axis=1)] = np.inf  # Each group must get something.
        time[(filled == len(middles)) & subsets.all(axis=1)] = np.inf
        best = int(time.argmin())
        near = np.append(subsets[best], np.arange(len(middles)) < filled[best])
        return float(time[best]), near, int(first[best])

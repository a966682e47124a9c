"""Which rank eliminates which front.

Whole subtrees go to single ranks, for all energies. The fronts above them, the top, are taken in
stages from below, and each stage is dealt out by front and by energy.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.tree import SMALL_FRONT, Tree, seconds
from parerg.parallel.comm import ranges

STAGE_SECONDS = 3e-4  # the messages and the Python of one stage, for one wave
# More energies at once keep more ranks busy at the top, but each needs room for its own factor.
# So the smallest wave is taken that is within this factor of the fastest.
WAVE_SLACK = 1.08
SPLITS_PER_RANK = 12  # the search for a balanced cut ends after so many subtrees were split
TOP = -1


@dataclass(frozen=True)
class Mapping:
    """`rank` has the owner of each front, or `TOP`. `in_lanes` marks the subtrees of small fronts.

    The large fronts take `wave` energies at a time. `stages` lists the top's fronts, and
    `owners[s][i, w]` takes energy w of a wave through `stages[s][i]`. `seconds` is for one batch,
    and `lane_share` is the part of all work that is done in lanes.
    """

    rank: np.ndarray
    in_lanes: np.ndarray
    wave: int
    stages: list[np.ndarray]
    owners: list[np.ndarray]
    seconds: float
    lane_share: float


def deal(tree: Tree, ranks: int) -> Mapping:
    """Split the heaviest subtree again and again, and keep the cut that is predicted fastest."""
    first, largest = tree.subtrees()
    in_lanes = largest <= SMALL_FRONT
    cost = seconds(tree.pivots, tree.size, in_lanes)
    total = float(cost.sum())
    lane_share = float(cost[in_lanes].sum()) / total
    if ranks == 1:
        return Mapping(np.zeros(len(cost), np.int32), in_lanes, 1, [], [], total, lane_share)
    running = np.concatenate([[0], np.cumsum(cost)])
    weight = running[1:] - running[first]
    alone = seconds(tree.pivots, tree.size, np.zeros(len(cost), bool)) / LANES

    heap = [(-weight[f], int(f)) for f in np.flatnonzero(tree.parent < 0)]
    heapq.heapify(heap)
    top: list[int] = []
    cuts, next_trial = [], 0
    while heap and len(top) <= SPLITS_PER_RANK * ranks:
        if len(top) >= next_trial:
            roots = np.array([f for _, f in heap])
            owners, load = _balance(weight[roots], ranks)
            stages = _stages(tree.parent, top)
            for wave in (1, 2, LANES):
                dealt = [_balance(np.repeat(alone[stage], wave), ranks) for stage in stages]
                time = load + sum(longest + STAGE_SECONDS for _, longest in dealt) * LANES / wave
                places = [task_owners.reshape(-1, wave) for task_owners, _ in dealt]
                cuts.append((time, wave, roots, owners, stages, places))
            next_trial = len(top) + 1 + len(top) // 16
        f = heapq.heappop(heap)[1]
        top.append(f)
        child = f - 1
        while child >= first[f]:
            heapq.heappush(heap, (-weight[child], child))
            child = int(first[child]) - 1

    fastest = min(cut[0] for cut in cuts)
    good = (cut for cut in cuts if cut[0] <= WAVE_SLACK * fastest)
    time, wave, roots, owners, stages, places = min(good, key=lambda cut: (cut[1], cut[0]))
    rank = np.full(len(cost), TOP, np.int32)
    rank[ranges(first[roots], roots + 1)] = np.repeat(owners, roots + 1 - first[roots])
    places = _in_turn(places, [alone[stage] for stage in stages], ranks)
    return Mapping(rank, in_lanes & (rank != TOP), wave, stages, places, time, lane_share)


def _in_turn(places: list[np.ndarray], costs: list[np.ndarray], ranks: int) -> list[np.ndarray]:
    """A stage with fewer tasks than ranks goes to those that have had least of the top so far.

    That takes no less time, but spreads the top's factor over their memory.
    """
    had, found = np.zeros(ranks), []
    for owners, cost in zip(places, costs, strict=True):
        idlest = np.argsort(had, kind="stable") if owners.size < ranks else np.arange(ranks)
        found.append(idlest[owners].astype(np.int32))
        np.add.at(had, found[-1], cost[:, None])
    return found


def _stages(parent: np.ndarray, top: list[int]) -> list[np.ndarray]:
    """The top's fronts by their height in it."""
    height = dict.fromkeys(sorted(top), 0)
    for f in height:
        if parent[f] >= 0:
            height[parent[f]] = max(height[parent[f]], height[f] + 1)
    fronts, heights = np.array(list(height), np.int32), np.array(list(height.values()))
    return [fronts[heights == h] for h in range(heights.max() + 1 if top else 0)]


def _balance(costs: np.ndarray, ranks: int) -> tuple[np.ndarray, float]:
    """Each task's rank, and the longest rank's time. The largest go first, to the idlest rank.

    A matrix may fall into very many small pieces. Those fill what is left in runs.
    """
    order, owners = np.argsort(-costs, kind="stable"), np.zeros(len(costs), np.int32)
    large, small = np.split(order, [2 * SPLITS_PER_RANK * ranks])
    loads = [(0.0, rank) for rank in range(ranks)]
    for task in large:
        load, owners[task] = loads[0]
        heapq.heapreplace(loads, (load + costs[task], int(owners[task])))
    if len(small):
        room = np.maximum(costs.sum() / ranks - np.bincount(owners[large], costs[large], ranks), 0)
        ends = np.cumsum(room) * costs[small].sum() / room.sum()
        owners[small] = np.searchsorted(ends[:-1], np.cumsum(costs[small]))
    return owners, float(np.bincount(owners, costs).max())

"""Chooses the number of teams, from the predicted time and the free memory.

A team of one rank sends no messages, but holds a whole factor. Larger teams divide the memory of a
factor, and can use more ranks than there are tasks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from parerg.linalg.selinv.cost import Prediction, Work, predict
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.ordering import Ordering
from parerg.parallel.memory import Memory
from parerg.parallel.runtime import MPI

# Several teams may take this share of the free memory. The rest is left for pivoting, which
# enlarges the fronts, and for the caller's program.
MEMORY_SHARE = 0.6
# Fewer teams need less memory, so more are taken only if they are faster by this factor.
GAIN = 1.05
# Teams that take more than so many tasks each are larger than they need be. They are slow to
# predict and seldom faster, and so they are looked at only if no others fit.
FEWER = 6
# A rank never needs more than this many bytes for each entry of its share of the factor and for
# each row of the matrix. So most runs fit without the slow look at the fullest rank.
AMPLE_PER_ENTRY, AMPLE_PER_ROW = 150, 200


@dataclass(frozen=True)
class Division:
    """So many `teams` are predicted to take these `seconds`. `frugal` ones save memory by taking
    one energy at a time. No rank needs more than `most_bytes`, once that has been looked at."""

    teams: int = 1
    frugal: bool = False
    seconds: float = 0.0
    most_bytes: float = 0.0


@dataclass(frozen=True)
class Demand:
    """What is to be done with the factors of one `ordering`, by at most `tasks` teams.

    `seconds(ranks, teams, work)` is its time if each team can do that `work`, and `further`, of the
    same arguments, the bytes that it needs on a rank beside the elimination's. `sides` is 1 for
    real matrices and 2 for complex ones. If it `solves`, it keeps whole factors.
    """

    ordering: Ordering
    sides: int
    tasks: int
    solves: bool
    seconds: Callable[[int, int, Work], float]
    further: Callable[[int, int, Work], float]

    def predicted(self, ranks: int, division: Division) -> Prediction:
        """Return the prediction for the smallest of the teams, which is the slowest and fullest."""
        return predict(self.ordering, ranks // division.teams, self.sides, division.frugal)

    def timed(self, ranks: int, teams: int, frugal: bool = False) -> Division:
        """Return this division with its time."""
        work = self.predicted(ranks, Division(teams, frugal))
        return Division(teams, frugal, self.seconds(ranks, teams, work))

    def sized(self, ranks: int, division: Division, room: Memory | None = None) -> Division:
        """Return the division with its fullest rank's memory, or a quick bound if that fits."""
        work = self.predicted(ranks, division)
        further = self.further(ranks, division.teams, work)
        entries = (work.entries + 2 * work.nonzeros) / (ranks // division.teams)
        needs = AMPLE_PER_ENTRY * entries + AMPLE_PER_ROW * work.rows + 4 * work.nonzeros + further
        if room is None or needs > _allowed(room, ranks):
            needs = (work.bytes_to_solve if self.solves else work.bytes) + further
        return replace(division, most_bytes=needs)


def _allowed(room: Memory, ranks: int) -> float:
    """Return each rank's part of the memory that teams may take."""
    return MEMORY_SHARE * min(room.total / ranks, room.one_rank)


def divide(demand: Demand, ranks: int, room: Memory, comm: MPI.Comm, teams: int | None) -> Division:
    """Return the fastest division of so many ranks that fits, or else the smallest. Collective.

    If the number of `teams` is given, only their frugality is chosen. The ranks of `comm` share
    the predictions among them.
    """
    if ranks == 1:
        return demand.sized(1, demand.timed(1, 1), room)
    most = min(ranks, max(demand.tasks, 1))
    # For each size of a team, the most teams that the ranks and the tasks allow.
    counts = {min(teams, ranks)} if teams else {min(ranks // q, most) for q in range(1, ranks + 1)}
    likely = {count for count in counts if FEWER * count >= most}
    for tried in filter(None, (likely, counts - likely)):
        own = _fitting(demand, ranks, room, sorted(tried)[comm.rank :: comm.size])
        if fitting := [one for part in comm.allgather(own) for one in part]:
            fastest = min(one.seconds for one in fitting)
            return min((one for one in fitting if one.seconds <= GAIN * fastest), key=_teams)
    return demand.sized(ranks, demand.timed(ranks, min(counts), frugal=True))


def _fitting(demand: Demand, ranks: int, room: Memory, counts: list[int]) -> list[Division]:
    """Return the fastest few of these numbers of teams that fit in memory."""
    fitting: list[Division] = []
    for one in sorted(
        (demand.timed(ranks, count) for count in counts), key=lambda one: one.seconds
    ):
        if fitting and one.seconds > GAIN * fitting[0].seconds:
            break
        if (one := demand.sized(ranks, one, room)).most_bytes <= _allowed(room, ranks):
            fitting.append(one)
    return fitting


def _teams(division: Division) -> int:
    return division.teams


def batches(work: Work, energies: int) -> float:
    """Return the time of so many energies on one team, in full batches.

    Small fronts cost as much for one energy as for a batch. Large ones take a wave at a time, and
    a wave that is not full wastes about half of what it lacks.
    """
    full, rest = divmod(energies, LANES)
    large = (rest + -rest % work.wave / 2) / LANES
    return full + bool(rest) * (work.lane_share + (1 - work.lane_share) * large)

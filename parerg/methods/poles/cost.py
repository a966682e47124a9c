"""Predicts the time and the memory of a run on any number of ranks, and so chooses its teams."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from parerg.greens.pencils import orderings
from parerg.greens.planning import Demand, Division, batches, divide
from parerg.greens.search import most_vectors
from parerg.linalg.selinv.cost import Work
from parerg.methods.contract import Estimate, Problem
from parerg.methods.poles.fermi_level import probes_of_a_team
from parerg.numerics.rational_step import pole_count

# All times are seconds on the core of selinv/outline.py's figures.
START = 0.028  # of any run
# For each entry of the pattern, outside the kernels: what all ranks divide, what each team does
# with its own copy, and what every rank does alone to order it.
PER_ENTRY, PER_TEAM_ENTRY, PER_SERIAL_ENTRY = 1.5e-7, 2e-7, 5e-8
PER_ROUND, PER_ROUND_AND_RANK = 1e-3, 1e-5  # for the teams to share out a task and collect it
# Each count of the search for mu gains about one bit, of which it needs so many beyond the guess.
SEARCH_BITS, LEAST_ROUNDS = 13, 3
# Doubling a window saves a third of a batch, and costs about 16 solves for each further state. So
# it pays up to this many states for each solve that fits in the time of a batch.
STATES_PER_SOLVE, SOLVES_PER_STATE = 0.03, 16
MOST_IN_WINDOW = 48
# A degenerate Fermi level takes a few more poles than foreseen. One pole too many can cost teams a
# whole further batch, so their time is averaged over these.
MORE_POLES = (0, 2, 5)
# Where a batch takes less than this, a window of this many states is diagonalised in any case,
# since it gives homo and lumo to all digits.
CHEAP_BATCH, CHEAP_WINDOW = 2e-3, 8
# For each entry of the pattern: H, S and the sums, among all ranks and again in each team.
BYTES_PER_ENTRY, BYTES_PER_TEAM_ENTRY = 34, 50
BYTES_PER_ROW = 40  # Lanczos' vectors
BYTES_PER_VECTOR = 8  # for each row of each vector that the window's search may hold
BLAS_BYTES = 6e6  # the buffers that large products touch
# More ranks gain little if twice as many are faster by less than this. No more are looked at.
WORTH_DOUBLING, MOST_RANKS = 1.25, 2**13


def window_states(work: Work, overlap: bool, teams: int) -> int:
    """Return the most states that a window should hold. For none, counting alone is faster.

    One team finds its eigenpairs, while the poles that they save are shared by all `teams`.
    """
    solves = work.seconds / teams / _solve_seconds(work, overlap)
    states = min(int(STATES_PER_SOLVE * solves), MOST_IN_WINDOW)
    if work.seconds < CHEAP_BATCH:
        return max(states, CHEAP_WINDOW)
    return states if states >= 3 else 0


def _solve_seconds(work: Work, overlap: bool) -> float:
    """Return the time of one step of a window's vector, with its product by any overlap."""
    return work.solve_seconds * (1 + overlap * work.nonzeros / work.entries)


def least_seconds(problem: Problem) -> float:
    """Return a lower bound on the time that needs no ordering. Collective."""
    entries = problem.comm.allreduce(sum(c.pattern.local.nnz for c in problem.channels))
    return START + (PER_ENTRY + PER_TEAM_ENTRY) * problem.points * entries / problem.ranks


@dataclass(frozen=True)
class _Model:
    """A metal of evenly spaced states, in so many `channels` like the first, without pivoting."""

    channels: int
    rows: int
    entries: int
    sides: int
    overlap: bool
    tol: float
    states: int

    def window(self, teams: int, work: Work) -> int:
        return window_states(work, self.overlap, max(teams // self.channels, 1))

    def poles(self, window: int) -> int:
        gap = max(max(window, 0.5) / (self.rows * self.channels), math.sqrt(self.tol) / 10)
        return pole_count(gap, 1.0, 0.04 * math.sqrt(self.tol), 0.2 * self.tol)

    def seconds(self, ranks: int, teams: int, work: Work) -> float:
        sharing, held = max(teams // self.channels, 1), math.ceil(self.channels / teams)
        window, probes = self.window(teams, work), probes_of_a_team(work)
        foreseen = self.poles(window)
        likely = [foreseen + more for more in MORE_POLES] if teams > 1 else [foreseen]
        poles = [math.ceil(count * self.channels / teams) for count in likely]
        passing = sum(batches(work, own) for own in poles) / len(poles)
        rounds = max(SEARCH_BITS / math.log2(1 + probes * sharing), LEAST_ROUNDS)
        counting = rounds * held * batches(work, probes) * work.count_seconds
        solving = (
            held * SOLVES_PER_STATE * (window + self.states) * _solve_seconds(work, self.overlap)
        )
        entries = PER_ENTRY * self.channels / ranks + PER_TEAM_ENTRY * held / (ranks // teams)
        meetings = (rounds + passing) * (PER_ROUND + PER_ROUND_AND_RANK * ranks) * (ranks > 1)
        fixed = START + (entries + PER_SERIAL_ENTRY) * self.entries + meetings
        return fixed + counting + solving + passing * work.seconds

    def further_bytes(self, ranks: int, teams: int, work: Work) -> float:
        size, held = ranks // teams, math.ceil(self.channels / teams) + (self.channels % teams > 0)
        held = min(held, self.channels)
        copies = BYTES_PER_ENTRY * self.channels / ranks + BYTES_PER_TEAM_ENTRY * held / size * (
            teams > 1
        )
        # The elimination's own figure has the lists of one channel.
        copies += BYTES_PER_ENTRY * (held - 1) / size
        states = max(self.window(teams, work), self.states)
        vectors = BYTES_PER_ROW + BYTES_PER_VECTOR * (most_vectors(states) if states else 0)
        return self.sides * (copies * self.entries + vectors * self.rows / size) + BLAS_BYTES


@dataclass
class _Chosen:
    """The record of a `Reuse` that holds the `division` of the ranks, and what it is for."""

    key: object = None
    division: Division = field(default_factory=Division)


def _demand(problem: Problem) -> tuple[Demand, _Model]:
    first, channels = problem.channels[0], len(problem.channels) * problem.points
    ordering = orderings([c.pattern for c in problem.channels], problem.reuse, problem.ranks)[0]
    sides, overlap = 1 + (first.H.local.dtype.kind == "c"), first.S is not None
    entries = ordering.graph.nonzeros
    model = _Model(channels, first.H.n, entries, sides, overlap, problem.tol, problem.states)
    tasks = channels * model.poles(0)
    return Demand(ordering, sides, tasks, True, model.seconds, model.further_bytes), model


def division(problem: Problem) -> Division:
    """Return how the ranks should divide. Collective.

    A loop keeps the division while only the values of H and S change.
    """
    if problem.ranks == 1:
        return Division()
    return _division(problem, *_demand(problem))


def _division(problem: Problem, demand: Demand, model: _Model) -> Division:
    kept = problem.reuse.record(_Chosen)
    key = demand.ordering, model, problem.ranks, problem.teams
    if kept.key != key:
        kept.division = divide(demand, problem.ranks, problem.room(), problem.comm, problem.teams)
        kept.key = key
    return kept.division


def estimate(problem: Problem) -> Estimate:
    """Return the predicted cost. The work and the memory of a factor are exact, but the number of
    poles is that of a metal whose states are evenly spaced, and pivoting is not foreseen."""
    (demand, model), ranks, comm = _demand(problem), problem.ranks, problem.comm
    chosen = _division(problem, demand, model)
    # A run needs to know only whether it fits, for which the division's bound will do.
    if problem.planned_ranks or chosen.frugal or ranks == 1:
        window = model.window(chosen.teams, demand.predicted(ranks, chosen))
        exact = replace(demand, solves=bool(window or model.overlap or model.states))
        chosen = exact.sized(ranks, chosen, None if problem.planned_ranks else problem.room())
    useful = _useful_ranks(demand) if problem.planned_ranks and comm.rank == 0 else None
    own, useful = chosen.most_bytes, comm.bcast(useful)
    return Estimate(chosen.seconds, ranks * own, own, chosen.teams, useful)


def _useful_ranks(demand: Demand) -> int:
    """Return the least power of two beyond which doubling the ranks gains little, given memory."""
    ranks, before = 1, math.inf
    while ranks <= MOST_RANKS:
        counts = {min(ranks >> k, demand.tasks) for k in range(ranks.bit_length())}
        counts = {count for count in counts if count >= min(ranks, demand.tasks) // 8}
        seconds = min(demand.timed(ranks, count).seconds for count in counts)
        if before < WORTH_DOUBLING * seconds:
            break
        ranks, before = 2 * ranks, seconds
    return ranks // 2

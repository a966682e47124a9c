"""Which method runs, and whether it fits in memory."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module

from parerg.driver.options import PAPER_METHODS
from parerg.errors import ParergError
from parerg.methods.contract import Estimate, Problem
from parerg.parallel.memory import Memory, available

# The estimate for `folded` surveys the matrix, for these seconds and more for each entry. It is
# made only where it adds less than this share to the time of `dense`. `folded` itself takes
# several times as long as its survey.
SURVEY, SURVEY_PER_ENTRY, SURVEY_SHARE = 0.02, 1.6e-6, 0.25


@dataclass(frozen=True)
class Prediction:
    """The method that will run, and the costs of those that were considered.

    The paper's methods have no estimate.
    """

    method: str
    estimates: dict[str, Estimate]
    room: Memory

    @property
    def memory(self) -> float:
        """The bytes that are free for all ranks together."""
        return self.room.total

    @property
    def fits(self) -> bool:
        """Whether the chosen method is expected to fit in memory."""
        return self.method not in self.estimates or self.has_room_for(self.method)

    def has_room_for(self, method: str) -> bool:
        """Whether a method that was considered is expected to fit in memory."""
        need = self.estimates[method]
        return need.bytes_total <= self.room.total and need.bytes_per_rank <= self.room.one_rank

    def check(self) -> None:
        """Refuse a run that cannot fit."""
        if self.fits:
            return
        need = self.estimates[self.method]
        wanted, free, where = need.bytes_total, self.room.total, "in all"
        if wanted <= free:
            wanted, free, where = need.bytes_per_rank, self.room.one_rank, "on one rank"
        other = ", or method folded" if list(self.estimates) == ["dense"] else ""
        raise ParergError(
            f"method {self.method} needs about {wanted / 1e9:.3g} GB of memory {where}, and "
            f"{free / 1e9:.3g} GB is free: use more nodes{other}"
        )


def choose(problem: Problem, method: str) -> Prediction:
    """For `auto`, the faster of the methods that fit, or else the smaller. Collective."""
    room = available(problem.comm)
    if method in PAPER_METHODS:
        return Prediction(method, {}, room)
    entries = problem.comm.allreduce(sum(c.pattern.local.nnz for c in problem.channels))
    first = "dense" if method == "auto" else method
    found = Prediction(first, {first: _estimate(problem, first, entries)}, room)
    if method != "auto":
        return found
    survey = SURVEY + SURVEY_PER_ENTRY * entries / problem.comm.size
    if found.fits and survey > SURVEY_SHARE * found.estimates[first].seconds:
        return found
    costs = {**found.estimates, "folded": _estimate(problem, "folded", entries)}
    fitting = list(filter(Prediction(first, costs, room).has_room_for, costs))
    if fitting:
        return Prediction(min(fitting, key=lambda name: costs[name].seconds), costs, room)
    return Prediction(min(costs, key=lambda name: costs[name].bytes_total), costs, room)


def _estimate(problem: Problem, method: str, entries: int) -> Estimate:
    """Rank 0's, so that all ranks choose alike. A loop keeps it while only values change."""
    sizes = [(channel.H.n, channel.S is None) for channel in problem.channels]
    asked = problem.electrons, problem.kT, problem.tol, problem.states, problem.energy_density
    key, memo = (sizes, entries, asked), {} if problem.reuse is None else problem.reuse
    name = f"estimate/{method}"
    if name not in memo or memo[name][0] != key:
        found = import_module(f"parerg.methods.{method}").estimate(problem)
        memo[name] = key, problem.comm.bcast(found)
    return memo[name][1]

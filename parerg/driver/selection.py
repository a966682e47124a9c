"""Which method runs, and whether it fits in memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from parerg.driver.scaling import Posed
from parerg.errors import ParergError
from parerg.methods.contract import Estimate, Problem, Rival
from parerg.methods.poles.cost import least_seconds
from parerg.methods.registry import METHODS, able
from parerg.parallel.memory import Memory

# The estimate for `folded` surveys the matrix, for these seconds for each rank, since its many
# short steps wait for messages, and more for each entry that a rank holds. It is made only where it
# adds less than this share to the time of the best method so far.
SURVEY, SURVEY_PER_ENTRY, SURVEY_SHARE = 0.02, 1.6e-6, 0.05
# From this tolerance on, `folded` often wins, and its survey is worth a larger share.
LOOSE, LOOSE_SHARE = 1e-6, 0.25
# A method that is not sharp may have to be followed by another, so it must be this much faster.
HANDICAP = 2.0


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

    def slower(self, factor: float) -> Prediction:
        """The same with all times multiplied."""
        costs = {name: replace(c, seconds=factor * c.seconds) for name, c in self.estimates.items()}
        return replace(self, estimates=costs)

    def check(self) -> None:
        """Refuse a run that cannot fit."""
        if self.fits:
            return
        need = self.estimates[self.method]
        wanted, free, where = need.bytes_total, self.room.total, "in all"
        if wanted <= free:
            wanted, free, where = need.bytes_per_rank, self.room.one_rank, "on one rank"
        other = ", or method poles" if list(self.estimates) == ["dense"] else ""
        raise ParergError(
            f"method {self.method} needs about {wanted / 1e9:.3g} GB of memory {where}, and "
            f"{free / 1e9:.3g} GB is free: use more nodes{other}"
        )


def choose(posed: Posed, method: str, thorough: bool = False) -> Prediction:
    """For `auto`, the fastest of the methods that fit, or else the smallest. Collective.

    A method that cannot gain what its estimate costs is left out. If `thorough`, its estimate is
    reported all the same.
    """
    problem, room = posed.problem, posed.problem.room()
    if method != "auto":
        METHODS[method].check(problem)
        costs = {method: _estimate(posed, method)} if METHODS[method].estimate else {}
        return Prediction(method, costs, room)
    survey = SURVEY * problem.ranks + SURVEY_PER_ENTRY * _entries(problem) / problem.ranks
    share = LOOSE_SHARE if problem.tol >= LOOSE else SURVEY_SHARE
    worth_asking = {"dense": 0.0, "poles": least_seconds(problem), "folded": survey / share}
    worth_asking = {name: s for name, s in worth_asking.items() if name in _able(problem)}
    found = _best({"dense": _estimate(posed, "dense")}, room)
    for name, seconds in worth_asking.items():
        if not found.fits or found.estimates[found.method].seconds > seconds:
            best = found.estimates[found.method].seconds if found.fits else math.inf
            problem.reuse.record(Rival).seconds = best
            found = _best(found.estimates | {name: _estimate(posed, name)}, room)
    problem.reuse.record(Rival).seconds = 0.0
    if thorough:
        return Prediction(
            found.method, {name: _estimate(posed, name) for name in worth_asking}, room
        )
    return found


def instead(posed: Posed, tried: list[str]) -> str | None:
    """The fastest sharp method that fits and has not been tried. Collective."""
    left = (name for name, m in METHODS.items() if m.estimate and m.sharp and name not in tried)
    costs = {name: _estimate(posed, name) for name in left if name in _able(posed.problem)}
    found = _best(costs, posed.problem.room()) if costs else None
    return found.method if found and found.fits else None


def _best(costs: dict[str, Estimate], room: Memory) -> Prediction:
    def seconds(name: str) -> float:
        sure = METHODS[name].sharp or costs[name].complete
        return costs[name].seconds * (1 if sure else HANDICAP)

    fitting = [name for name in costs if Prediction(name, costs, room).fits]
    best = min(fitting, key=seconds) if fitting else min(costs, key=lambda n: costs[n].bytes_total)
    return Prediction(best, costs, room)


def _able(problem: Problem) -> list[str]:
    return able(problem.smearing, problem.overlap_cutoff)


def _entries(problem: Problem) -> int:
    return problem.comm.allreduce(sum(c.pattern.local.nnz for c in problem.channels))


@dataclass
class _KeptEstimate:
    """A method's last `estimate`, and the `key` that describes the problem it was made for."""

    key: object = None
    estimate: Estimate | None = None


def _estimate(posed: Posed, method: str) -> Estimate:
    """Rank 0's, so that all ranks choose alike. A loop keeps it while only values change."""
    problem = posed.problem
    kinds = [(c.H.n, c.H.local.dtype.kind, c.S is None) for c in problem.channels]
    asked = problem.electrons, problem.kT, problem.tol, problem.states, problem.energy_density
    key = kinds, _entries(problem), asked, problem.engine, problem.points, problem.teams
    kept = problem.reuse.record(_KeptEstimate, method)
    if kept.estimate is None or kept.key != key:
        kept.key, kept.estimate = key, problem.comm.bcast(posed.estimate(METHODS[method]))
    return kept.estimate

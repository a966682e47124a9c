"""The one loop over a job's tasks: its channels, k-points and energies, which teams share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from parerg.driver.job import Job
from parerg.driver.options import LOOSEST
from parerg.greens.matrices import Matrices
from parerg.greens.pencil import Pencil
from parerg.greens.pencils import Pencils, orderings
from parerg.greens.planning import Demand, Division, divide
from parerg.linalg.copies import Matrix, team_copy
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.linalg.selinv.cost import Work
from parerg.methods.contract import Monitor, State
from parerg.parallel.memory import available
from parerg.parallel.teams import Teams
from parerg.reuse import Reuse

T = TypeVar("T")

SECONDS_PER_TASK, SECONDS_PER_ENTRY = 3e-3, 1e-7  # outside the kernels
# For a team's copies of H and S with a task's results, and for a few hundred vectors.
BYTES_PER_ENTRY, BYTES_PER_ROW = 150, 4000


class Tasks:
    """A job whose ranks have divided into `teams`, each with its own copy of H and S.

    `count` is the number of tasks, and so the most teams that can work. Unless the job names their
    number, it is the fastest that leaves each team room for a factor, or 1 if the tasks need no
    `factors`. If `alone`, every rank is a team, as dense algebra needs. It is made collectively.
    """

    def __init__(
        self,
        job: Job,
        count: int,
        alone: bool = False,
        reuse: Reuse | None = None,
        factors: bool = True,
    ) -> None:
        self.job, self.tol = job, min(job.options.tol, LOOSEST)
        reuse, teams = Reuse() if reuse is None else reuse, job.options.teams
        teams = teams and min(teams, max(count, 1))
        chosen = Division(job.comm.size if alone else teams or 1)
        if factors and not alone and job.comm.size > 1:
            room = available(job.comm)
            chosen = divide(_demand(job, count, reuse), job.comm.size, room, job.comm, teams)
        self.teams = Teams(job.comm, chosen.teams)
        self.H, self.S = ([self.copied(A) for A in matrices] for matrices in (job.H, job.S))
        self.pencils = Pencils(self.teams, reuse, chosen.frugal)

    def copied(self, A: Matrix) -> Matrix:
        """Return this team's copy of a further matrix, such as an observable. Collective on all."""
        return team_copy(A, self.teams)

    def at(self, k: np.ndarray, channel: int) -> tuple[Rows, Rows | None]:
        """Return this team's H(k) and S(k) of a channel. Without a k-mesh, k does not matter."""
        S = self.S[channel % len(self.S)] if self.S else None
        return bloch_sum(self.H[channel], k), S and bloch_sum(S, k)

    def pencil(self, k: np.ndarray, channel: int, pattern: Rows | None = None) -> Pencil:
        """Return the pencil z S(k) - H(k), as `Pencils.of` does. Collective on the team."""
        return self.pencils.of(*self.at(k, channel), self.tol, pattern)

    def run(
        self,
        title: str,
        done: np.ndarray,
        work: Callable[[int], T],
        collect: Callable[[dict[int, T], dict[int, int]], None],
        state: Callable[[], State] | None,
        monitor: Monitor,
    ) -> None:
        """Do each task that is not marked as `done` yet. Collective on all ranks.

        Each team takes a consecutive part of those tasks, in their order, and calls `work(task)`,
        which is collective on the team. About once a second, and at the end, all ranks call
        `collect(results, teams)`, with the new results of their own team and the team of every
        newly finished task. `Teams.collected` and `Teams.add` bring the results together there.
        Then `done` is updated, and the monitor may save the `state` or stop.
        """
        todo, teams, results = np.flatnonzero(~done), self.teams, dict[int, T]()

        def catch_up() -> None:
            if finished := teams.collected(dict.fromkeys(results, teams.index)):
                collect(dict(results), finished)
                done[list(finished)] = True
                results.clear()

        def tick() -> None:
            catch_up()
            monitor.tick(title, float(done.mean()), state)

        if teams.count > 1:
            tick()
        with teams.apart(tick):
            for task in todo[teams.share(len(todo))].tolist():
                teams.meet_if_due()
                results[task] = work(task)
        catch_up()


def _demand(job: Job, count: int, reuse: Reuse) -> Demand:
    """Return what so many tasks need, each of which is taken for one batch of energies."""
    H, S = (A and bloch_sum(A, np.zeros(3)) for A in (job.H[0], job.overlap(0)))
    assert H is not None
    (ordering,) = orderings([Matrices.of(H, S).pattern], reuse)
    sides = 1 + (job.mesh is not None or np.iscomplexobj(H.local.data))
    entries = job.comm.allreduce(sum(A.local.nnz for A in (*job.H, *job.S)))

    def seconds(ranks: int, teams: int, work: Work) -> float:
        outside = SECONDS_PER_TASK + SECONDS_PER_ENTRY * work.nonzeros / (ranks // teams)
        return math.ceil(count / teams) * (work.seconds + outside)

    def further(ranks: int, teams: int, _work: Work) -> float:
        return (BYTES_PER_ENTRY * entries + BYTES_PER_ROW * job.n) / (ranks // teams)

    return Demand(ordering, sides, count, True, seconds, further)


def bloch_sum(A: Rows, k: np.ndarray) -> Rows:
    """Return A(k) = sum_R A(R) exp(2 pi i k.R), or A itself if it is not periodic."""
    return A.at(k) if isinstance(A, PeriodicRows) else A

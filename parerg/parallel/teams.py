"""Teams: groups of ranks that work on different tasks at the same time.

Poles, counts, k-points and spins do not depend on each other. So the ranks divide into teams, each
team gets its own copy of the matrices, and the teams exchange nothing until their tasks are done.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn, TypeVar, cast

import numpy as np

from parerg.errors import ParergError
from parerg.parallel.clock import Clock
from parerg.parallel.comm import even_cuts, exchange_in_place, offsets, owners, summed
from parerg.parallel.runtime import MPI

T = TypeVar("T")


def _free(_whole: MPI.Comm, _key: int, splits: dict[int, MPI.Comm]) -> None:
    for comm in splits.values():
        comm.Free()


# A communicator keeps its divisions, so that what a team has prepared serves the next solve too.
_SPLITS = MPI.Comm.Create_keyval(delete_fn=_free)


class Teams:
    """The ranks of `whole`, divided into `count` teams of consecutive ranks. Made collectively.

    This rank belongs to team number `index`, whose communicator is `comm`. The sizes of the teams
    differ by one at most, and there are never more teams than ranks. A single team is `whole`
    itself, and then nothing is copied.
    """

    def __init__(self, whole: MPI.Comm, count: int = 1) -> None:
        self.whole, self.count = whole, min(count, whole.size)
        self._firsts = even_cuts(whole.size, self.count)
        self.index = int(owners(self._firsts, np.array(whole.rank)))
        self.comm = whole
        if self.count > 1:
            splits = cast("dict[int, MPI.Comm] | None", whole.Get_attr(_SPLITS))
            if splits is None:
                whole.Set_attr(_SPLITS, splits := {})
            if self.count not in splits:
                splits[self.count] = whole.Split(self.index)
            self.comm = splits[self.count]
        self.clock = Clock()
        self._tick: Callable[[], None] = lambda: None
        self._all_know = False  # whether all teams have the exception that is on its way

    def share(self, tasks: int) -> range:
        """Return the numbers of this team's tasks, which are a consecutive part of all `tasks`."""
        return range(*dealt(tasks, self.count)[self.index : self.index + 2])

    @contextmanager
    def apart(self, tick: Callable[[], None]) -> Iterator[None]:
        """Let each team do its own work in the body, and wait for all teams at its end.

        `tick` is collective on all ranks. It runs whenever the teams `meet`, and may raise. A
        `ParergError` on all ranks of one team is raised in all teams, at their next meeting.
        """
        self._tick, self._all_know = tick, False
        try:
            try:
                yield
            except ParergError as error:
                if self.count == 1 or self._all_know:
                    raise
                self._assemble(busy=False, failure=error)
            while self.count > 1 and self._assemble(busy=False):
                pass
        finally:
            self._tick = lambda: None

    def meet(self) -> None:
        """Wait for the other teams, and run the `tick` of `apart`. Collective on this team.

        Call it only when the `clock` of some rank of the team is due, as the kernels' `Pulse` does.
        """
        if self.count == 1:
            self._tick()
        else:
            self._assemble(busy=True)

    def meet_if_due(self) -> None:
        """`meet`, if it is time or if no other team has to be waited for. Collective on the team.

        Work inside `apart` must call this or `meet` at least about once a second.
        """
        if self.count == 1 or self.comm.allreduce(self.clock.is_due(), op=MPI.LOR):
            self.meet()

    def _assemble(self, busy: bool, failure: ParergError | None = None) -> bool:
        """Hold one meeting of all ranks. Return whether any team is still at work."""
        any_busy, failed = summed(self.whole, np.array([busy, failure is not None], np.int64))
        self._all_know = True
        if failed:
            self._raise_first(failure)
        if any_busy:
            self._tick()
            self.clock.restart()
        self._all_know = False
        return bool(any_busy)

    def _raise_first(self, failure: ParergError | None) -> NoReturn:
        whole = self.whole
        first = whole.allreduce(whole.size if failure is None else whole.rank, op=MPI.MIN)
        raise whole.bcast(failure, root=first)

    def cuts(self, cuts: np.ndarray) -> np.ndarray:
        """Return how this team divides the items that all ranks divide at `cuts`."""
        return cuts[even_cuts(self.whole.size, self.comm.size)]

    def copied(self, part: np.ndarray, holders: Sequence[int] | None = None) -> np.ndarray:
        """Return this rank's piece of its team's copy of an array. Collective on all ranks.

        `part` is this rank's piece of the array that all ranks hold together. Only the teams among
        the `holders`, by default all, get a copy. The others get no rows.
        """
        if self.count == 1:
            return part
        part, (targets, sources) = np.ascontiguousarray(part), self._partners(len(part), holders)
        ends = offsets(list(sources.values()))
        copy = np.empty((ends[-1], *part.shape[1:]), part.dtype)
        pieces = list(zip(sources, np.split(copy, ends[1:-1]), strict=False))
        exchange_in_place(self.whole, [(rank, part) for rank in targets], pieces)
        return copy

    def add(self, total: np.ndarray, copy: np.ndarray | None, holders: Sequence[int]) -> None:
        """Add the teams' copies of an array to `total`: the way back from `copied`.

        `total` is this rank's piece among all ranks. The teams among the `holders` pass their
        pieces as `copy`, and the others None. Collective on all ranks.
        """
        if self.count == 1:
            if copy is not None:
                total += copy
            return
        targets, sources = self._partners(len(total), holders)
        pieces = []
        if sources:
            assert copy is not None
            copy, ends = np.ascontiguousarray(copy, total.dtype), offsets(list(sources.values()))
            pieces = list(zip(sources, np.split(copy, ends[1:-1]), strict=True))
        terms = np.empty((len(targets), *total.shape), total.dtype)
        exchange_in_place(self.whole, pieces, list(zip(targets, terms, strict=True)))
        total += terms.sum(axis=0)

    def _partners(
        self, length: int, holders: Sequence[int] | None
    ) -> tuple[list[int], dict[int, int]]:
        """Return the rank of each holder that copies this rank's piece, and the ranks whose pieces
        this rank copies, with their lengths. A piece is never cut, so these are few."""
        whole, lengths = self.whole, np.empty(self.whole.size, np.int64)
        whole.Allgather(np.array([length], np.int64), lengths)
        holders, sizes = range(self.count) if holders is None else holders, np.diff(self._firsts)
        place = {
            size: int(owners(even_cuts(whole.size, size), np.array(whole.rank)))
            for size in {int(sizes[0]), int(sizes[-1])}
        }
        targets = [int(self._firsts[team]) + place[sizes[team]] for team in holders]
        own = range(*even_cuts(whole.size, self.comm.size)[self.comm.rank : self.comm.rank + 2])
        return targets, {rank: int(lengths[rank]) for rank in own if self.index in holders}

    def collected(self, found: dict[int, T]) -> dict[int, T]:
        """Return all teams' small results, by the numbers of their tasks. Collective on all ranks.

        All ranks of a team pass the same `found`.
        """
        if self.count == 1:
            return found
        parts = self.whole.allgather(found if self.comm.rank == 0 else {})
        return {task: value for part in parts for task, value in part.items()}


def dealt(tasks: int, teams: int) -> np.ndarray:
    """Return the cuts between the teams' shares of equal tasks.

    Task i goes to the team in whose part of [0, 1] the point (i + 1/2) / tasks lies. So the shares
    differ by one task at most, and a team keeps to the same stretch of any list of tasks.
    """
    return -((teams - 2 * tasks * np.arange(teams + 1)) // (2 * teams))

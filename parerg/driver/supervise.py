"""Runs a job with a checkpoint: saves its progress, and stops it on request or in good time."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parerg.errors import InputError, ParergError, Stopped
from parerg.io.checkpoint.folder import Checkpoint
from parerg.methods.contract import Level, Monitor, State
from parerg.parallel.comm import summed

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.result import Result

_log = logging.getLogger("parerg")

# Gives the context for work that must not be cut short for the sake of a signal.
Shelter = Callable[[], AbstractContextManager[None]]

# With more seconds of work than this in a file, the run waits until the disk has it.
_MUCH_WORK = 60.0


def run_supervised(
    job: Job,
    execute: Callable[[Job, Monitor], Result],
    *,
    checkpoint: str | Path | None = None,
    max_time: float | None = None,
    interval: float | None = None,
    started: float | None = None,
    stop_requested: Callable[[], bool] | None = None,
    monitor: Monitor | None = None,
    hard_limit: Callable[[float], AbstractContextManager[Shelter]] | None = None,
) -> Result:
    """Run `execute` from where the folder `checkpoint` left off, and save to it. Collective.

    Raises `Stopped` when `stop_requested()` on any rank, or before `max_time` seconds have passed
    since `started`, a `time.monotonic()`. Progress inside a level is saved every `interval`
    seconds. `monitor` hears all that the method reports. The method runs inside
    `hard_limit(deadline)`, with which a caller that owns the process may enforce a stop.
    """
    from parerg.result import Result

    if checkpoint is None:
        if max_time is not None or interval is not None:
            raise InputError("a time limit or a checkpoint interval needs a checkpoint folder")
        return execute(job, monitor or Monitor())
    if checkpoint == "":
        raise InputError("the checkpoint folder's name is empty")
    schedule = Schedule(max_time, interval, started)
    problem = job.to_state()
    with closing(Checkpoint(checkpoint, problem, job.comm)) as folder:
        if finished := folder.finished():
            if job.comm.rank == 0:
                _log.info("the run in %s is finished; this is its result", folder.path)
            return replace(Result.from_state(finished, job.comm), resumed=True)
        with (
            hard_limit(schedule.last_moment()) if hard_limit else nullcontext() as shelter,
            Supervisor(folder, problem, schedule, stop_requested, monitor, shelter) as supervisor,
        ):
            del problem
            result = replace(execute(job, supervisor), resumed=supervisor.resumed)
            supervisor.finish(result.to_state())
    return result


class Schedule:
    """Says when to save, and when to stop so that all is over within `max_time`."""

    def __init__(
        self,
        max_time: float | None = None,
        interval: float | None = None,
        started: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        if max_time is not None and not max_time > 0:
            raise InputError(f"the time limit must be positive, not {max_time}")
        if interval is not None and not interval >= 0:
            raise InputError(f"the checkpoint interval must not be negative, but is {interval}")
        self.clock = clock
        self.limit = math.inf if max_time is None else max_time
        self.end = (clock() if started is None else started) + self.limit
        self.interval = interval
        # Open MPI's mpirun takes over two seconds to end a job whose status is not 0.
        self.exit = min(3.5, 0.45 * self.limit)
        self.last_save = clock()
        self.last_chance: float | None = None
        self.longest_save = self.longest_step = 0.0

    def step(self) -> None:
        """The method has come to a point at which it can stop."""
        now = self.clock()
        if self.last_chance is not None:
            self.longest_step = max(self.longest_step, now - self.last_chance)
        self.last_chance = now

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Time a save."""
        began = self.clock()
        yield
        self.last_save = self.clock()
        self.longest_save = max(self.longest_save, self.last_save - began)
        if self.last_chance is not None:
            self.last_chance = self.last_save

    def save_is_due(self) -> bool:
        """By default every five minutes, or less often if saving would take 5% of the time.

        A short run saves more often, lest each one end where nothing can be saved, and none gain.
        """
        default = min(max(300.0, 20 * self.longest_save), self.limit / 5)
        return self.clock() - self.last_save >= (
            default if self.interval is None else self.interval
        )

    def much_is_unsaved(self) -> bool:
        """Whether the work since the last save is worth waiting for the disk."""
        return self.clock() - self.last_save > _MUCH_WORK

    def time_is_up(self, can_save: bool) -> bool:
        """Whether one more step and a save, each longer than any so far, might not fit.

        Where nothing can be saved, stopping early gains nothing, and the end may be near.
        """
        # The first large state may come at the very end, with no save before it to judge by.
        save = max(2 * self.longest_save, min(0.05 * self.limit, 120.0))
        return self.clock() + 1.5 * self.longest_step * can_save + save + self.exit >= self.end

    def last_moment(self) -> float:
        """When a run that could not stop by itself has to be ended. It gets two seconds to try."""
        return max(self.end - 0.75 * self.exit, self.clock() + 2)


class Supervisor(Monitor):
    """The monitor that takes `folder`, saves to it and stops. Only the clock of rank 0 counts."""

    def __init__(
        self,
        folder: Checkpoint,
        problem: State,
        schedule: Schedule,
        stop_requested: Callable[[], bool] | None = None,
        listener: Monitor | None = None,
        shelter: Shelter | None = None,
    ) -> None:
        self._folder = folder
        self._schedule = schedule
        self._stop_requested = stop_requested or (lambda: False)
        self._listener = listener or Monitor()
        self._shelter: Shelter = shelter or nullcontext
        self._advanced = False
        with self._shelter():
            self.saved, self.partial = folder.begin(problem)
        self.resumed = bool(self.saved) or self.partial is not None
        if self.resumed and folder.comm.rank == 0:
            found = [f"level {len(self.saved) - 1} finished"] * bool(self.saved)
            found += ["work in hand"] * (self.partial is not None)
            _log.info("continuing from %s, with %s", folder.path, " and ".join(found))
        self._stop_if(self._poll(can_save=False).reason)

    def __enter__(self) -> Supervisor:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        if error is None or isinstance(error, ParergError):  # Else this rank may be alone.
            self._settle()
        if isinstance(error, ParergError) and not isinstance(error, Stopped):
            self._folder.withdraw()

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        """Save the progress if it is due or the run must stop."""
        self._listener.tick(task, fraction, state)
        self._schedule.step()
        self._folder.settle(wait=False)
        reason, due, much = self._poll(can_save=state is not None)
        if state is not None and (reason or due):
            with self._saving(wait=much):
                self._folder.save_partial(task, fraction, state())
        self._stop_if(reason)

    def level(self, level: Level, state: Callable[[], State]) -> None:
        """Save the level."""
        self._schedule.step()
        with self._saving(wait=self._poll(can_save=True).much):
            content = state()
            self._folder.save_level(level, content)
        self._listener.level(level, state)
        if content.arrays:  # Else the next run would have to do this level again.
            self._stop_if(self._poll(can_save=True).reason)

    def restart(self, reason: str) -> None:
        """Remove what was saved."""
        self._listener.restart(reason)
        self._folder.forget()
        self.saved, self.partial, self._advanced = (), None, False

    def finish(self, result: State) -> None:
        """Save the result. If that fails, the caller still has it."""
        try:
            with self._shelter():
                self._folder.save_result(result)
        except ParergError as error:
            if self._folder.comm.rank == 0:
                _log.warning("%s; the result is not in the checkpoint", error)

    @contextmanager
    def _saving(self, wait: bool) -> Iterator[None]:
        with self._shelter(), self._schedule.saving():
            yield
            self._folder.settle(wait)
        self._advanced = True

    def _settle(self) -> None:
        with self._shelter():
            self._folder.settle(wait=True)

    def _poll(self, can_save: bool) -> _Verdict:
        comm, schedule = self._folder.comm, self._schedule
        votes = np.array([self._stop_requested(), 0, 0, 0], np.int64)
        if comm.rank == 0:
            votes[1:] = (
                schedule.time_is_up(can_save),
                schedule.save_is_due(),
                schedule.much_is_unsaved(),
            )
        asked, late, due, much = map(bool, summed(comm, votes))
        return _Verdict(
            "on request" if asked else "before the time limit" if late else None, due, much
        )

    def _stop_if(self, reason: str | None) -> None:
        if reason:
            self._settle()
            outcome = (
                "progress is saved in" if self._advanced else "there was nothing new to save in"
            )
            raise Stopped(
                f"stopped {reason}; {outcome} {self._folder.path}, from which the same command "
                "continues"
            )


class _Verdict(NamedTuple):
    """Why the run must stop, if it must; whether a save is due; whether much work is unsaved."""

    reason: str | None
    due: bool
    much: bool

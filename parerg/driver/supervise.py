"""Runs a job with a checkpoint: saves its progress, and stops it on request or in good time."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from parerg.driver.schedule import Schedule
from parerg.errors import InputError, ParergError, Stopped
from parerg.methods.contract import Level, Monitor, State, Stored
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.io.checkpoint.folder import Checkpoint
    from parerg.result import Result

_log = logging.getLogger("parerg")

# Gives the context for work that must not be cut short for the sake of a signal.
Shelter = Callable[[], AbstractContextManager[None]]

T = TypeVar("T")


@dataclass(frozen=True)
class Supervision:
    """How work is saved to the folder `checkpoint`, continued from it and stopped.

    The work stops when `stop_requested()` on any rank, or before `max_time` seconds have passed
    since `started`, a `time.monotonic()`. Progress inside a level is saved every `interval`
    seconds. `monitor` hears all that the method reports. The method runs inside
    `hard_limit(deadline)`, with which a caller that owns the process may enforce a stop.
    """

    checkpoint: str | Path | None = None
    max_time: float | None = None
    interval: float | None = None
    started: float | None = None
    stop_requested: Callable[[], bool] | None = None
    monitor: Monitor | None = None
    hard_limit: Callable[[float], AbstractContextManager[Shelter]] | None = None

    def run(
        self,
        problem: Callable[[], State],
        work: Callable[[Monitor], T],
        save: Callable[[T], State],
        load: Callable[[Stored], T],
        comm: MPI.Comm,
    ) -> tuple[T, bool]:
        """Return the outcome of `work`, and whether it was continued from the checkpoint.

        `problem` gives the state to which the checkpoint belongs. `save` turns the outcome into a
        state, and `load` turns that back. Collective; raises `Stopped`.
        """
        if self.checkpoint is None:
            if self.max_time is not None or self.interval is not None:
                raise InputError("a time limit or a checkpoint interval needs a checkpoint folder")
            return work(self.monitor or Monitor()), False
        if self.checkpoint == "":
            raise InputError("the checkpoint folder's name is empty")
        from parerg.io.checkpoint.folder import Checkpoint  # which loads h5py

        schedule, state = Schedule(self.max_time, self.interval, self.started), problem()
        with closing(Checkpoint(self.checkpoint, state, comm)) as folder:
            if finished := folder.finished():
                if comm.rank == 0:
                    _log.info("the run in %s is finished; this is its result", folder.path)
                return load(finished), True
            limit = self.hard_limit(schedule.last_moment()) if self.hard_limit else nullcontext()
            with (
                limit as shelter,
                Supervisor(
                    folder, state, schedule, self.stop_requested, self.monitor, shelter
                ) as supervisor,
            ):
                del state
                outcome = work(supervisor)
                supervisor.finish(save(outcome))
        return outcome, supervisor.resumed


def run_supervised(job: Job, execute: Callable[[Job, Monitor], Result], **how: Any) -> Result:
    """Solve `job` with `execute`, under the `Supervision` whose fields are `how`. Collective."""
    from parerg.result import Result

    def work(monitor: Monitor) -> Result:
        continued = isinstance(monitor, Supervisor) and monitor.resumed
        return replace(execute(job, monitor), resumed=continued)

    def load(stored: Stored) -> Result:
        return replace(Result.from_state(stored, job.comm), resumed=True)

    return Supervision(**how).run(job.to_state, work, Result.to_state, load, job.comm)[0]


class Supervisor(Monitor):
    """The monitor of a run with a checkpoint: it saves to `folder`, and raises `Stopped`.

    The ranks must decide alike, so only the clock of rank 0 counts.
    """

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
        """Save the result. A failure is only a warning, since the caller still has the result."""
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
        """Return what the ranks decide together at this point: to stop, to save, or neither."""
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

"""When a run saves, and when it stops."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from parerg.errors import InputError

# With more seconds of work than this in a file, the run waits until the disk has it.
_MUCH_WORK = 60.0


class Schedule:
    """The clock of a run: it says when to save, and when to stop so as to end within `max_time`.

    It learns how long the steps and the saves take as the run goes on.
    """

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
        """Note that the method has come to a point at which it can stop."""
        now = self.clock()
        if self.last_chance is not None:
            self.longest_step = max(self.longest_step, now - self.last_chance)
        self.last_chance = now

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Measure how long the save inside the block takes."""
        began = self.clock()
        yield
        self.last_save = self.clock()
        self.longest_save = max(self.longest_save, self.last_save - began)
        if self.last_chance is not None:
            self.last_chance = self.last_save

    def save_is_due(self) -> bool:
        """Return whether the interval since the last save has passed.

        By default it is five minutes, or longer if saving would take over 5% of the time. It is at
        most a fifth of the time limit, so that each of a chain of short runs saves some progress.
        """
        default = min(max(300.0, 20 * self.longest_save), self.limit / 5)
        return self.clock() - self.last_save >= (
            default if self.interval is None else self.interval
        )

    def much_is_unsaved(self) -> bool:
        """Return whether the work since the last save is worth waiting for the disk."""
        return self.clock() - self.last_save > _MUCH_WORK

    def time_is_up(self, can_save: bool) -> bool:
        """Return whether one more step and a save, each longer than any so far, might not fit.

        At a point where nothing can be saved, no step is allowed for: stopping early would gain
        nothing, and the run may be about to finish.
        """
        # The first large state may come at the very end, with no save before it to judge by.
        save = max(2 * self.longest_save, min(0.05 * self.limit, 120.0))
        return self.clock() + 1.5 * self.longest_step * can_save + save + self.exit >= self.end

    def last_moment(self) -> float:
        """Return the time at which a run that has not stopped by itself must be ended.

        It is at least two seconds from now, so that every run has a chance to stop by itself.
        """
        return max(self.end - 0.75 * self.exit, self.clock() + 2)

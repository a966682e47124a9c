"""Lets all ranks report progress together while each is deep in its own kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import repeat

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.selinv import native
from parerg.parallel.clock import Clock
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

POLLS = 100  # the tests for a message between two looks at the clock


class Pulse:
    """Calls the collective `tick` about once a second, from inside the kernels too.

    The ranks meet in a sum. One that is at work comes when its clock is due, and one that has
    finished waits there. An exception from `tick` ends the kernel, and is then raised.
    """

    def __init__(
        self, comm: MPI.Comm, tick: Callable[[], None] = lambda: None, clock: Clock | None = None
    ) -> None:
        self.comm, self.tick, self.clock = comm, tick, clock or Clock()
        self._error: BaseException | None = None

    def callback(self) -> object:
        """Return the C function that a kernel calls now and then, to ask whether it should stop."""
        answers = self._answers()
        next(answers)
        return native.Progress(answers.__next__)

    @contextmanager
    def work(self) -> Iterator[None]:
        """Run kernels in the body, and wait for all ranks at its end."""
        try:
            yield
        finally:
            error, self._error = self._error, None
        if error is not None:
            raise error
        while self._meet(busy=False):
            pass

    def wait(self, requests: list[MPI.Request]) -> bool:
        """Complete these requests inside `work`, and meet meanwhile. Return whether to stop.

        A `ParergError` from `tick` is on all ranks, so they can finish their messages before it is
        raised. Any other exception may be on this rank alone, and is raised at once.
        """
        while self._error is None or isinstance(self._error, ParergError):
            if not requests or any(map(MPI.Request.Testall, repeat(requests, POLLS))):
                return self._error is not None
            try:
                self._from_kernel()
            except ParergError as error:
                self._error = error
        raise self._error

    def _meet(self, busy: bool) -> bool:
        """Hold one meeting. Return whether any rank is still at work."""
        any_busy, any_due = summed(self.comm, np.array([busy, self.clock.is_due()], np.int64))
        if any_due:
            self.tick()
            self.clock.restart()
        return bool(any_busy)

    def _from_kernel(self) -> None:
        if self._error is None and self.clock.is_due():
            self._meet(busy=True)

    def _answers(self) -> Iterator[bool]:
        """Yield whether the kernel has to stop, each time that it asks.

        No exception can pass through C. Python raises a pending Ctrl-C on entering a function,
        before any `try` in it, whereas a generator resumes inside its `try`.
        """
        try:
            while True:
                yield self._error is not None
                self._from_kernel()
        except GeneratorExit:
            raise
        except BaseException as error:
            self._error = error
        while True:
            yield True

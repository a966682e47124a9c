"""Lets all ranks report progress together while each is deep in its own kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from parerg.linalg.selinv import native
from parerg.parallel.clock import Clock
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI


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
        """The function for a kernel to call now and then."""
        answers = self._answers()
        next(answers)
        return native.Progress(answers.__next__)

    @contextmanager
    def work(self) -> Iterator[None]:
        """Rank-local kernel calls, after which all ranks meet."""
        yield
        error, self._error = self._error, None
        if error is not None:
            raise error
        while self._meet(busy=False):
            pass

    def _meet(self, busy: bool) -> bool:
        """Whether any rank is still at work."""
        any_busy, any_due = summed(self.comm, np.array([busy, self.clock.is_due()], np.int64))
        if any_due:
            self.tick()
            self.clock.restart()
        return bool(any_busy)

    def _from_kernel(self) -> None:
        if self.clock.is_due():
            self._meet(busy=True)

    def _answers(self) -> Iterator[bool]:
        """Yield whether the kernel has to stop, each time that it asks.

        No exception can pass through C. Python raises a pending Ctrl-C on entering a function,
        before any `try` in it, whereas a generator resumes inside its `try`.
        """
        try:
            while True:
                yield False
                self._from_kernel()
        except GeneratorExit:
            raise
        except BaseException as error:
            self._error = error
        while True:
            yield True

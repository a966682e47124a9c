"""The messages of a sweep, during which the ranks can still meet, and stop."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.pulse import Pulse
from parerg.parallel.comm import private
from parerg.parallel.runtime import MPI

PANEL, PARCEL, ROWS, LINK = range(100, 104)  # tags, clear of comm.py's. Links count on from theirs.
# If one rank fails alone, MPI may still use the memory of its open requests. So they are kept.
_ABANDONED: list[list[MPI.Request]] = []


class Post:
    """Sends without waiting, and receives.

    Once all ranks have agreed to stop, the kernels do nothing and every message is empty. So the
    sweep runs out quickly, and leaves no message behind for a later one.
    """

    def __init__(self, pulse: Pulse, batch: native.Batch) -> None:
        self._pulse, self._batch, self._line = pulse, batch, private(pulse.comm)
        self._sends: list[MPI.Request] = []
        self._receives: list[MPI.Request] = []

    def send(self, array: np.ndarray, rank: int, tag: int) -> None:
        """Start to send a contiguous array, which must not change before `finish`."""
        self._sends.append(self._line.Isend(array[:0] if self._batch.stopped else array, rank, tag))

    def receive(self, array: np.ndarray, rank: int, tag: int) -> MPI.Request:
        """Start to fill a contiguous array."""
        self._receives.append(self._line.Irecv(array, rank, tag))
        return self._receives[-1]

    def wait(self, requests: list[MPI.Request]) -> None:
        """Wait until these requests are complete."""
        if self._pulse.wait(requests):
            self._batch.stopped = True
        self._receives[:] = filter(None, self._receives)

    def release(self) -> None:
        """Let go of the arrays whose messages have left."""
        if self._sends:
            MPI.Request.Testsome(self._sends)
            self._sends[:] = filter(None, self._sends)

    def finish(self) -> None:
        """Wait until all messages have left."""
        self.wait(self._sends)
        self.release()


@contextmanager
def posting(pulse: Pulse, batch: native.Batch) -> Iterator[Post]:
    """Run a sweep's kernels and messages. All ranks meet at its end, and only there."""
    post = Post(pulse, batch)
    with pulse.work():
        try:
            yield post
            post.finish()
        except BaseException:
            _ABANDONED.extend((post._sends, post._receives))
            raise

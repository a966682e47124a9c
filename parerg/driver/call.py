"""What every public call of the Python interface does around its work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parerg.driver.inputs import communicator
from parerg.driver.supervise import Supervision
from parerg.errors import InputError
from parerg.methods.contract import Level, Monitor, State
from parerg.parallel.failures import ending_together
from parerg.parallel.runtime import MPI
from parerg.parallel.threads import one_thread


@contextmanager
def public_call(
    H: Any,
    comm: MPI.Comm | None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    started: float | None = None,
) -> Iterator[Supervision]:
    """Run the body of a public call, and give it the `Supervision` of its arguments. Collective.

    The ranks are `comm`, or else those that hold H. Inside the block BLAS has one thread, and an
    exception on one rank, also in the `monitor`, ends the call on all. `started` is the
    `time.monotonic()` from which `max_time` counts.
    """
    ranks = communicator(H, comm)
    with ending_together(ranks), one_thread():
        # A script may give the monitor to rank 0 alone, but all ranks must vote on its failures.
        if ranks.size > 1 and ranks.allreduce(monitor is not None, op=MPI.LOR):
            monitor = _Guarded(monitor or Monitor(), ranks)
        yield Supervision(checkpoint, max_time, checkpoint_interval, started, monitor=monitor)


def check_names(function: str, given: dict[str, Any], known: tuple[str, ...]) -> None:
    """Refuse a keyword argument of `function` that is not `known`, as Python itself would."""
    for name in sorted(given.keys() - set(known)):
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def check_alike(comm: MPI.Comm, arguments: object) -> None:
    """Refuse `arguments` that differ among the ranks, which would wait for each other for ever."""
    if any(other != arguments for other in comm.allgather(arguments)):
        raise InputError("the ranks pass different arguments: give all the same")


class _Guarded(Monitor):
    """The user's monitor, whose exception on any rank is raised on all."""

    def __init__(self, inner: Monitor, comm: MPI.Comm) -> None:
        self._inner, self._comm = inner, comm
        self.saved, self.partial = inner.saved, inner.partial

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        with ending_together(self._comm):
            self._inner.tick(task, fraction, state)

    def level(self, level: Level, state: Callable[[], State]) -> None:
        with ending_together(self._comm):
            self._inner.level(level, state)

    def restart(self, reason: str) -> None:
        with ending_together(self._comm):
            self._inner.restart(reason)
        self.saved, self.partial = (), None

"""Signals and the time limit, for a command that keeps a checkpoint. Standard library only."""

import ctypes
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib.util import find_spec

from parerg.errors import ParergError, Stopped

PATIENCE = 10.0  # seconds that a method may take, after a signal, to come to a stop by itself


def install() -> Callable[[], bool]:
    """Turn USR1, TERM and INT into a request to stop, and give the way to ask for it.

    A repeated signal means nothing more, since SLURM sends TERM twice when it preempts.
    """
    watchdog = _watchdog()
    # Python would restore the default for its own handler before MPI is finalised.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        watchdog.catch_signal(int(number))
    return lambda: bool(watchdog.stop_requested())


@contextmanager
def hard_limit(
    deadline: float, speak: bool
) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """End the process as `Stopped` at `deadline`, a `time.monotonic()`, or soon after a signal.

    A run stops by itself before that, unless it is inside one long call. Files are replaced in
    one step, so an exit at any moment leaves them whole. Inside the context that this one gives,
    which is for saving, a signal waits.
    """
    watchdog = _watchdog()
    times = map(ctypes.c_double, (deadline - time.monotonic(), PATIENCE))
    if code := watchdog.start_watching(*times, Stopped.status, int(speak)):
        raise ParergError(f"cannot start a thread: {os.strerror(code)}")
    try:
        yield _excused
    finally:
        watchdog.stop_watching()


@contextmanager
def _excused() -> Iterator[None]:
    _watchdog().excuse(1)
    try:
        yield
    finally:
        _watchdog().excuse(0)


@cache
def _watchdog() -> ctypes.CDLL:
    spec = find_spec("parerg.cli._watchdog")
    if spec is None:
        raise ParergError("parerg's compiled parts are missing: install it with pip or make setup")
    return ctypes.CDLL(spec.origin)

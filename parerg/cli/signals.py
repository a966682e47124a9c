"""How the command answers signals and its time limit. This needs only the standard library.

With a checkpoint, a signal asks the run to save and stop. Without one, Ctrl-C ends it.
"""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib.util import find_spec

from parerg.errors import ParergError, Stopped

PATIENCE = 10.0  # seconds that a method may take, after a signal, to come to a stop by itself


class CtrlC:
    """Raises `KeyboardInterrupt` for Ctrl-C as Python does, but remembers that it was pressed.

    Python drops an exception that falls into a destructor or a callback, and a library that is
    being imported may turn it into another, or swallow it. So the command asks again by `check`.
    """

    def __init__(self) -> None:
        self.pressed = False
        self.raises = False  # MPI must not be left half started, so at first it is only noted.

    def catch(self) -> None:
        """Take over the signal, unless whoever started the process has it ignored."""
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle)
            sys.unraisablehook = self._dropped

    @contextmanager
    def raising(self) -> Iterator[None]:
        """End the block with `KeyboardInterrupt` if Ctrl-C is pressed, whatever else it raises."""
        try:
            self.raises = True
            self.check()
            yield
        finally:
            self.raises = False
            self.check()

    def check(self) -> None:
        """Raise `KeyboardInterrupt` if Ctrl-C has been pressed."""
        if self.pressed:
            raise KeyboardInterrupt

    def release(self) -> None:
        """Ignore the signal from now on, so that it cannot change the status during the exit."""
        if signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, signal.SIG_IGN)

    def _handle(self, *_: object) -> None:
        self.pressed = True
        if self.raises:
            self.check()

    @staticmethod
    def _dropped(found: "sys.UnraisableHookArgs") -> None:
        if found.exc_type is not KeyboardInterrupt:
            sys.__unraisablehook__(found)


def install() -> Callable[[], bool]:
    """Turn USR1, TERM and INT into a request to stop, and return a function that asks for it.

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

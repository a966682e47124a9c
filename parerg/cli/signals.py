"""Signals and the time limit, for a command that keeps a checkpoint. Standard library only."""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from parerg.errors import Stopped

_SIGEV_THREAD = 2
_LAST_WORDS = ctypes.create_string_buffer(
    b"stopped at --max-time inside a step that cannot be saved; the checkpoint is whole"
)


def install() -> Callable[[], bool]:
    """Turn USR1, TERM and INT into a request to stop, and give the way to ask for it.

    A repeated signal means nothing more, since SLURM sends TERM twice when it preempts.
    """
    received: set[int] = set()
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: received.add(number))
        signal.siginterrupt(number, False)  # MPI and HDF5 do not repeat every interrupted call.
    return lambda: bool(received)


class _Event(ctypes.Structure):
    """Linux's `struct sigevent`."""

    _fields_ = (
        ("value", ctypes.c_void_p),
        ("signo", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("function", ctypes.c_void_p),
        ("rest", ctypes.c_char * 48),
    )


@contextmanager
def hard_limit(deadline: float, speak: bool) -> Iterator[None]:
    """End the process as `Stopped` if `time.monotonic()` reaches `deadline` inside the block.

    A run stops by itself before that, unless it is inside one long call, such as a dense
    diagonalisation. That call holds the interpreter's lock, so the timers run functions of the C
    library. Files are replaced in one step, so an exit at any moment leaves them whole.
    """
    with ExitStack() as timers:
        if sys.platform == "linux" and sys.byteorder == "little":
            if speak:
                _call_at(deadline - 0.02, "warnx", ctypes.addressof(_LAST_WORDS), timers)
            _call_at(deadline, "_exit", Stopped.status, timers)
        yield


def _call_at(moment: float, function: str, argument: int, timers: ExitStack) -> None:
    library = ctypes.CDLL("librt.so.1", use_errno=True)
    address = ctypes.cast(getattr(ctypes.CDLL(None), function), ctypes.c_void_p)
    event, timer = _Event(argument, 0, _SIGEV_THREAD, address), ctypes.c_void_p()
    if library.timer_create(time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)):
        raise OSError(f"cannot set a timer: {os.strerror(ctypes.get_errno())}")
    timers.callback(library.timer_delete, timer)
    seconds, fraction = divmod(min(max(moment - time.monotonic(), 1e-3), 1e9), 1)
    once = (ctypes.c_long * 4)(0, 0, int(seconds), int(1e9 * fraction))
    library.timer_settime(timer, 0, once, None)

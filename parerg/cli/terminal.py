"""Standard error: messages, and whether a person is watching. Under mpirun it is always a pipe."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

_MPIRUN = {"mpirun", "mpiexec", "orterun", "prterun", "mpirun.openmpi", "mpiexec.openmpi"}
_MPIRUN |= {"mpiexec.hydra", "mpirun.mpich", "mpiexec.mpich"}
_HELPERS = {"hydra_pmi_proxy"}

ERASE_LINE = "\r\x1b[K"


class _Relay(logging.Handler):
    def __init__(self, show: Callable[[str], None], levels: range) -> None:
        super().__init__()
        self.show, self.levels = show, levels

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno in self.levels:
            self.show(record.getMessage())


@contextmanager
def _relayed(show: Callable[[str], None], levels: range) -> Iterator[None]:
    logger, handler = logging.getLogger("parerg"), _Relay(show, levels)
    before = logger.level
    logger.setLevel(min(levels.start, logger.getEffectiveLevel()))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before)


def notes_shown(show: Callable[[str], None]) -> AbstractContextManager[None]:
    """Return a context in which the package's logged notes are passed to `show`."""
    return _relayed(show, range(logging.INFO, logging.WARNING))


def warnings_shown(speak: bool) -> AbstractContextManager[None]:
    """Return a context in which the package's logged warnings are printed, if `speak`."""

    def show(text: str) -> None:
        if speak:
            say(f"warning: {text}")

    return _relayed(show, range(logging.WARNING, logging.CRITICAL + 1))


def say(message: str) -> None:
    """Write a line in place of the progress bar, if one is drawn. A full log is no error."""
    with suppress(OSError):
        sys.stderr.write(f"{ERASE_LINE if terminal_width() else ''}parerg: {message}\n")
        sys.stderr.flush()


def terminal_width() -> int | None:
    """Return the columns of the terminal on which standard error appears, or None for a log."""
    if os.environ.get("TERM") == "dumb":
        return None
    try:
        if os.isatty(2):
            return os.get_terminal_size(2).columns or 80
        return _width_behind_mpirun()
    except OSError:
        return None


def _width_behind_mpirun() -> int | None:
    """Return the columns of the terminal to which our mpirun writes, if it does.

    Linux shows that under /proc. Under srun, or on another node, it cannot be known.
    """
    process = Path("/proc", str(os.getppid()))
    if _name(process) in _HELPERS:
        process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    stream = process / "fd" / "2"
    if _name(process) not in _MPIRUN or not os.readlink(stream).startswith("/dev/"):
        return None
    descriptor = os.open(stream, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        return os.get_terminal_size(descriptor).columns or 80
    finally:
        os.close(descriptor)


def _name(process: Path) -> str:
    return (process / "comm").read_text().strip()

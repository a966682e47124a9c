"""Standard error: warnings, and whether a person is watching. Under mpirun it is always a pipe."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MPIRUN = {"mpirun", "mpiexec", "orterun", "prterun", "mpirun.openmpi", "mpiexec.openmpi"}
_MPIRUN |= {"mpiexec.hydra", "mpirun.mpich", "mpiexec.mpich"}
_HELPERS = {"hydra_pmi_proxy"}

ERASE_LINE = "\r\x1b[K"


@contextmanager
def warnings_shown(speak: bool) -> Iterator[None]:
    """Print the package's logged warnings, in place of the progress bar if one is drawn."""
    handler = logging.StreamHandler() if speak else logging.NullHandler()
    erase = ERASE_LINE if terminal_width() else ""
    handler.setFormatter(logging.Formatter(f"{erase}parerg: warning: %(message)s"))
    logger = logging.getLogger("parerg")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def terminal_width() -> int | None:
    """The columns of the terminal on which standard error appears, or None if it is a log."""
    if os.environ.get("TERM") == "dumb":
        return None
    try:
        if os.isatty(2):
            return os.get_terminal_size(2).columns or 80
        return _width_behind_mpirun()
    except OSError:
        return None


def _width_behind_mpirun() -> int | None:
    """Linux shows where a local mpirun writes. Under srun, or on another node, nothing does."""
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

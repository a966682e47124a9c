"""Whether a person is watching standard error, which under mpirun is always a pipe."""

import os
from pathlib import Path

_MPIRUN = {"mpirun", "mpiexec", "orterun", "prterun", "mpirun.openmpi", "mpiexec.openmpi"}
_MPIRUN |= {"mpiexec.hydra", "mpirun.mpich", "mpiexec.mpich"}
_HELPERS = {"hydra_pmi_proxy"}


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

"""What the three interfaces have in common."""

from typing import Protocol

from parerg.errors import InputError, ParergError
from parerg.parallel.runtime import MPI


class Handle(Protocol):
    """The state behind a host's handle. Each public method is a call of the interface."""

    def failed(self, error: ParergError) -> int:
        """Return the status of a call that has raised `error`, or raise `Stop`."""

    def finalize(self) -> None:
        """Take the last call with this handle."""


class Stop(Exception):
    """Ends the job. Of the ranks that raise it together, the one with `rank` 0 prints the line."""

    def __init__(self, message: str, rank: int) -> None:
        super().__init__(message)
        self.rank = rank


def one_line(error: BaseException) -> str:
    """Return the message of `error` without line breaks."""
    return " ".join(str(error).split())


def communicator(fortran: int) -> MPI.Intracomm:
    """Return the host's communicator with this Fortran handle. It is still the host's to free."""
    comm = MPI.Comm.f2py(fortran)
    if comm == MPI.COMM_NULL:
        raise InputError("the communicator is MPI_COMM_NULL: only its members may call the library")
    return MPI.Intracomm(comm)

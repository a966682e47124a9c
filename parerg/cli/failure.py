"""How a failure ends the command: one message, one exit status, and never a hang."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

from parerg.cli.terminal import say
from parerg.errors import InputError, ParergError
from parerg.parallel.launch import Launcher, launcher

if TYPE_CHECKING:
    from mpi4py import MPI

_PATIENCE = 20.0  # seconds that a rank with an error waits for the others to raise it too
_PETSC_OUT_OF_MEMORY = 55
_INTERRUPTED = 130


def launcher_fault(launched: Launcher, ranks: int) -> str | None:
    """Return a message if MPI sees fewer `ranks` than the launcher started, and otherwise None."""
    if ranks > 1 or launched.size == 1:
        return None
    return (
        f"{launched.name} started {launched.size} processes, but MPI sees each one alone, so they "
        "would all do the same job: use the mpirun of the MPI that mpi4py and PETSc were built "
        "with (parerg doctor names it), or srun with --mpi=pmix for Open MPI and --mpi=pmi2 for "
        "MPICH and Intel MPI"
    )


def on_first_rank(work: Callable[[], None]) -> None:
    """Run `work`, which needs no MPI, on the first process alone.

    Under a launcher, the other ranks wait for it and raise its error too.
    """
    if launcher().size == 1:
        return work()
    from parerg.parallel.comm import on_root
    from parerg.parallel.runtime import MPI

    return on_root(MPI.COMM_WORLD, work)


class Failures:
    """Turns an exception on this rank into the end of the whole job."""

    def __init__(self) -> None:
        self.launched = launcher()
        # Our own communicator cannot match a collective call that the others are still inside.
        world = _world()
        self.comm = None if world is None else world.Dup()

    def join(self) -> None:
        """Start MPI, if a launcher started several of us, and check that we found each other."""
        if self.launched.size == 1 or self.comm is not None:
            return
        from parerg.parallel.runtime import MPI

        if fault := launcher_fault(self.launched, MPI.COMM_WORLD.size):
            raise InputError(fault)
        self.comm = MPI.COMM_WORLD.Dup()

    def close(self) -> None:
        """Free the communicator."""
        if self.comm is not None:
            self.comm.Free()

    def status(self, error: BaseException) -> int:
        """Report `error` and return the exit status. If the other ranks go on, abort the job."""
        message, status = _describe(error)
        comm = self.comm or _world()
        if comm is None or comm.size == 1:
            if self.launched.rank == 0 or not isinstance(error, ParergError):
                say(message)
                return status
            # There is no MPI to wait with, and a status from here would make the launcher kill
            # the first process before it has spoken. That one carries the job's status.
            return 0
        if isinstance(error, ParergError) and self.comm is not None and _all_arrive(comm):
            if comm.rank == 0:
                say(message)
            comm.Barrier()
            return status
        if self.comm is not None:
            from parerg.parallel.failures import give_way

            give_way(self.comm)
        say(f"rank {comm.rank} of {comm.size} ends the job: {message}")
        comm.Abort(status)


def _world() -> MPI.Comm | None:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None


def _all_arrive(comm: MPI.Comm) -> bool:
    from parerg.parallel.failures import completes

    return completes(comm.Ibarrier(), _PATIENCE)


def _describe(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit status. Only a fault of the program gets a traceback."""
    text = " ".join(str(error).splitlines())
    if isinstance(error, ParergError):
        return text, error.status
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", _INTERRUPTED
    # slepc4py 3.26 wraps PETSc's error in a SystemError.
    codes = {getattr(each, "ierr", None) for each in (error, error.__cause__)}
    if isinstance(error, MemoryError) or _PETSC_OUT_OF_MEMORY in codes:
        detail = f" ({text})" if text and isinstance(error, MemoryError) else ""
        return f"out of memory{detail}: use more nodes; solve --dry-run predicts the need", 1
    if isinstance(error, ModuleNotFoundError) and not (error.name or "").startswith("parerg"):
        return f"{text}: run parerg doctor", 1
    if isinstance(error, OSError):
        return text, 1
    trace = "".join(traceback.format_exception(error)).rstrip()
    return f"internal error: {type(error).__name__}: {text}\n{trace}", 1

"""Prepares the embedded Python: mpi4py and PETSc join the host's MPI, and change nothing in it."""

import ctypes
import sys
from collections.abc import Callable
from importlib.util import find_spec

from parerg.errors import InputError
from parerg.parallel.launch import find_debian_petsc


def connect(slot: int, stop: Callable[[bytes, int], None]) -> None:
    """Start parerg, and store the C function that takes the host's calls at the address `slot`.

    `stop(message, rank)` is the bridge's function that ends the job. Not collective, since only
    some of the host's ranks may ever call the library.
    """
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        _check_mpi()
        # By default mpi4py would make the host's errors of MPI return, where they now abort.
        mpi4py.rc(initialize=False, finalize=False, errors="default")
    find_debian_petsc()
    import petsc4py
    from mpi4py import MPI

    # PETSc's start is collective on its world. Its objects may still live on any communicator.
    petsc4py.init(["parerg", "-no_signal_handler", "-skip_petscrc"], comm=MPI.COMM_SELF)

    from parerg.library.dispatch import entry_point

    ctypes.c_void_p.from_address(slot).value = entry_point(stop)


def _check_mpi() -> None:
    """Refuse an mpi4py that is linked to another MPI than the host's, before it can crash."""
    spec = find_spec("mpi4py.MPI")
    if spec is None or spec.origin is None:
        return
    functions = [
        getattr(ctypes.CDLL(path), "PMPI_Get_library_version", None) for path in (spec.origin, None)
    ]
    if len({ctypes.cast(each, ctypes.c_void_p).value for each in functions if each}) > 1:
        raise InputError(
            "its mpi4py is linked to another MPI library than the program: build both with one MPI"
        )

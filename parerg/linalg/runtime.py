"""Starts MPI, PETSc and SLEPc. Every other module takes them from here."""

import slepc4py
from mpi4py import MPI

slepc4py.init(["parerg", "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

__all__ = ["MPI", "PETSc", "SLEPc"]

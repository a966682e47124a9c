"""Starts MPI, PETSc and SLEPc. Every other module takes them from here.

Whichever of them the caller's program has already started is left as it is.
"""

import os

import numpy as np

from parerg.parallel.launch import choose_thread_level, find_debian_petsc, petsc_arguments

# Debian's h5py picks its parallel build only under launchers that it knows, and srun is not one.
os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
find_debian_petsc()
choose_thread_level()

import slepc4py  # noqa: E402
from mpi4py import MPI  # noqa: E402

# PETSc's signal handlers would abort on the signals that ask for a checkpoint.
slepc4py.init(["parerg", "-no_signal_handler", *petsc_arguments])

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

# With -memory_view, PETSc 3.18 hangs at exit if only some ranks have ever destroyed an object.
PETSc.Vec().create(PETSc.COMM_SELF).destroy()

COMPLEX_PETSC = np.dtype(PETSc.ScalarType).kind == "c"

__all__ = ["COMPLEX_PETSC", "MPI", "PETSc", "SLEPc"]

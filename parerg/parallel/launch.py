"""What can be known, and must be settled, before MPI and NumPy are loaded."""

import os
import re
import sys
from glob import glob
from importlib.util import find_spec
from typing import NamedTuple

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# An mpirun comes first, since on a cluster it starts its own daemons with srun.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH, Intel MPI or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)

# The command line that `runtime` hands to PETSc.
petsc_arguments: list[str] = []


class Launcher(NamedTuple):
    """The program that started this process, as number `rank` of `size`."""

    name: str
    rank: int
    size: int


def launcher() -> Launcher:
    """Return the launcher that the environment shows, or else rank 0 of 1."""
    if os.environ.get("PARERG_IGNORE_LAUNCHER", "0") in ("", "0"):
        for name, *variables in _LAUNCHERS:
            rank, size = (os.environ.get(variable, "") for variable in variables)
            interactive = name == "srun" and _in_interactive_shell()
            if rank.isdecimal() and size.isdecimal() and not interactive:
                return Launcher(name, int(rank), int(size))
    return Launcher("", 0, 1)


def _in_interactive_shell() -> bool:
    """Return whether this process was typed into the shell of `srun --pty`.

    That shell is one task of its step, and what is typed there runs alone. An srun that is typed
    there hands SLURM_PTY_PORT on to its own tasks, but not the terminal.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    try:
        return os.readlink(f"/proc/{int(task)}/fd/0").startswith("/dev/pts/")
    except (OSError, ValueError):
        return True


def choose_thread_level() -> None:
    """Have MPI start for one calling thread at a time, which is all that parerg has.

    mpi4py would ask for THREAD_MULTIPLE, which some builds of UCX refuse. Its variable
    MPI4PY_RC_THREAD_LEVEL overrides this, and an MPI that has started is left as it is.
    """
    if "mpi4py.MPI" not in sys.modules and find_spec("mpi4py"):
        import mpi4py

        if mpi4py.rc.thread_level == "multiple":
            mpi4py.rc.thread_level = "serialized"


def srun_mpi_type(library: str) -> str:
    """Return the type for `srun --mpi=`, from MPI's description of itself.

    Open MPI speaks PMIx. MPICH and its relatives speak PMI-2, and abort under PMIx unless they were
    configured for it. Cray's MPICH has a type of its own.
    """
    if re.search("Open ?MPI|Spectrum|--with-pmi(x(?!=no)|=pmix)", library):
        return "pmix"
    return "cray_shasta" if "CRAY MPICH" in library else "pmi2"


def threads_chosen() -> bool:
    """Return whether the user has said how many threads BLAS may use."""
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def find_debian_petsc() -> None:
    """Make Debian's petsc4py and slepc4py importable, unless the user has others.

    Without the -dev packages they lie on no search path until PETSC_DIR and SLEPC_DIR are set.
    """
    if sys.base_prefix != "/usr" or find_spec("petsc4py"):
        return
    for name in ("petsc", "slepc"):
        pattern = f"/usr/lib/{name}dir/{name}[0-9].*/*-real/lib/python3/dist-packages"
        sys.path.extend(sorted(glob(pattern))[-1:])

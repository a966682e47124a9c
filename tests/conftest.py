"""Fixtures for all tests. Those marked `collective` run on each rank of an mpirun."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A child that inherits the variables which MPI sets at start-up cannot run mpirun.
LAUNCH_ENV = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


@pytest.fixture
def comm():
    from parerg.linalg.runtime import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm, tmp_path):
    """A temporary folder that all ranks share."""
    yield comm.bcast(tmp_path)
    comm.barrier()


@pytest.fixture
def systems():
    """Other people's files, which are kept beside the project."""
    path = ROOT.parent / "shared" / "systems"
    if not path.is_dir():
        pytest.skip("the third-party sample systems are not beside this checkout")
    return path


@pytest.fixture
def cli():
    """Run the command in a new process, under mpirun if `ranks` is given."""

    def run(*args, ranks=None, timeout=300, **options):
        launcher = ["mpirun", "-n", str(ranks)] if ranks else []
        command = [*launcher, sys.executable, "-m", "parerg", *map(str, args)]
        options.setdefault("env", LAUNCH_ENV)
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run

"""Fixtures for all tests. Those marked `collective` run on each rank of an mpirun."""

import io
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from parerg.parallel.launch import launcher

ROOT = Path(__file__).resolve().parent.parent
PATIENCE = 60  # seconds that a rank whose test has failed waits for the others to finish it

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A child that inherits the variables which MPI sets at start-up cannot run mpirun.
LAUNCH_ENV = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


class Ranks:
    """Keeps the ranks of an mpirun in step. A test that fails on one fails on all, or ends all."""

    def __init__(self):
        from parerg.parallel.runtime import MPI

        self.comm = MPI.COMM_WORLD.Dup()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        report = yield
        mine = f"rank {self.comm.rank}: {report.longreprtext}" if report.failed else ""
        arrived = self.comm.Ibarrier()
        deadline = time.monotonic() + PATIENCE
        while report.failed and not arrived.Test():
            if time.monotonic() > deadline:  # the others wait for us in a collective call
                item.config.pluginmanager.get_plugin("capturemanager").suspend(in_=False)
                print(f"\nFAILED {item.nodeid} on {mine}", file=sys.stderr, flush=True)
                self.comm.Abort(1)
            time.sleep(0.01)
        arrived.Wait()
        failures = [text for text in self.comm.allgather(mine) if text]
        if failures and not report.failed:
            report.outcome, report.longrepr = "failed", failures[0]
        return report


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if launcher().size > 1:
        config.pluginmanager.register(Ranks())
    if launcher().rank > 0 and config.getoption("capture") != "no":
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = io.StringIO()  # rank 0 reports for all


@pytest.fixture
def comm():
    from parerg.parallel.runtime import MPI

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
def command(comm, capsys):
    """Run the command in this process, on all its ranks. The outputs are those of all ranks."""
    from parerg.cli.main import main

    def run(*args):
        capsys.readouterr()
        status = main(list(map(str, args)))
        statuses, outs, errs = zip(*comm.allgather((status, *capsys.readouterr())), strict=True)
        assert len(set(statuses)) == 1, "the ranks disagree about the exit status"
        return subprocess.CompletedProcess(args, status, "".join(outs), "".join(errs))

    return run


@pytest.fixture
def cli():
    """Run the command in a new process, under mpirun if `ranks` is given."""

    def run(*args, ranks=None, timeout=300, **options):
        launcher = ["mpirun", "-n", str(ranks)] if ranks else []
        command = [*launcher, sys.executable, "-m", "parerg", *map(str, args)]
        options.setdefault("env", LAUNCH_ENV)
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run

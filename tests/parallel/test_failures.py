"""An exception on one rank of a Python call ends the call on all."""

import subprocess
import sys

import numpy as np
import pytest

import parerg
from parerg.parallel.failures import callback_errors, ending_together
from tests.conftest import LAUNCH_ENV

H = -np.eye(6, k=1) - np.eye(6, k=-1)


@pytest.mark.collective
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_monitor_that_fails_on_one_rank_fails_on_all(checkpoint, comm, folder):
    class Faulty(parerg.Monitor):
        def level(self, level, state):
            raise KeyError("planted")

    monitor = Faulty() if comm.rank == comm.size - 1 else None
    saving = {"checkpoint": folder / "run"} if checkpoint else {}
    with pytest.raises(KeyError, match="planted"):
        parerg.solve(H, electrons=6, monitor=monitor, **saving)
    assert parerg.solve(H, electrons=6, **saving).converged


@pytest.mark.collective
def test_a_callback_that_raises_on_one_rank_is_one_input_error(comm):
    expected = r"potential raised ZeroDivisionError( on rank \d)?: division by zero"
    failing = pytest.raises(parerg.InputError, match=expected)
    with failing as caught, ending_together(comm), callback_errors(comm, "potential"):
        1 / (comm.size - 1 - comm.rank)
    assert len(set(comm.allgather(str(caught.value)))) == 1


@pytest.mark.collective
def test_an_exception_that_cannot_be_sent_keeps_its_words(comm):
    class Local(Exception):
        pass

    with pytest.raises((Local, RuntimeError), match="planted"), ending_together(comm):
        if comm.rank == 0:
            raise Local("planted")


def test_ranks_that_wait_for_the_failed_one_are_aborted():
    script = """
import numpy, parerg
from parerg.driver import job
from parerg.parallel import failures, runtime
failures.PATIENCE = 0.1
if runtime.MPI.COMM_WORLD.rank == 1:
    job.hermitian = lambda *_: 1 / 0
parerg.solve(numpy.eye(4), electrons=2)
"""
    command = ["mpirun", "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, env=LAUNCH_ENV, timeout=120)
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stderr and "rank 1 of 2 ends the job" in done.stderr

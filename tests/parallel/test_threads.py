import os
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from parerg.errors import InputError
from parerg.linalg.selinv import native
from parerg.parallel import threads
from parerg.parallel.comm import collective_errors
from parerg.parallel.threads import cores_for, lent_cores

pytestmark = pytest.mark.collective


def running():
    counts = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return max(counts), os.sched_getaffinity(0)


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(2):
        if running()[0] != 2:
            pytest.skip("this BLAS has no threads")
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def load(tmp_path, monkeypatch):
    """An idle node, whatever else runs on this one, with a BLAS that gains."""
    monkeypatch.setattr(threads, "LOAD", tmp_path / "loadavg")
    monkeypatch.setattr(threads, "GAINING", threads._libraries())
    threads.LOAD.write_text("0.10 0.20 0.30 1/200 999\n")
    return threads.LOAD


def test_a_busy_node_has_no_core_to_lend(load, comm):
    load.write_text(f"9.00 9.00 9.00 {comm.size + os.cpu_count() - 1}/200 999\n")
    with lent_cores(comm, 5000):
        assert running()[0] == 1


def test_a_blas_that_does_not_gain_gets_no_threads(comm, monkeypatch):
    monkeypatch.setattr(threads, "GAINING", {"another"})
    assert cores_for(comm, 1) == 1
    with lent_cores(comm, 5000):
        assert running()[0] == 1


@pytest.mark.parametrize("workers", [1, 2])
def test_workers_get_the_waiting_ranks_cores_and_give_them_back(workers, comm):
    before = running()
    cores = set().union(*comm.allgather(before[1]))
    share = max(min(len(cores), comm.size) // workers, 1)
    assert cores_for(comm, workers) == share
    with lent_cores(comm, 5000, workers):
        during = running()
    assert during == ((share, cores) if comm.rank < workers and share > 1 else before)
    assert running() == before


def test_a_small_matrix_gets_no_threads(comm):
    with lent_cores(comm, 300):
        assert running()[0] == 1


def test_a_workers_error_reaches_the_sleepers(comm):
    with (
        pytest.raises(InputError, match="singular"),
        collective_errors(comm),
        lent_cores(comm, 5000),
    ):
        if comm.rank == 0:
            raise InputError("singular")
    assert running()[0] == 1


@pytest.mark.parametrize(("count", "keeps_blas"), [(1, False), (2, False), (4, True)])
def test_poles_keeps_a_blas_with_several_threads(count, keeps_blas, monkeypatch):
    monkeypatch.setattr(native, "USABLE", [native.PORTABLE, native.AVX512])
    with threadpool_limits(count):
        assert (native.fastest().large == "blas") == keeps_blas


def test_a_thread_that_the_caller_has_pinned_is_pinned_again(comm):
    done, core = threading.Event(), {min(os.sched_getaffinity(0))}
    thread = threading.Thread(target=done.wait)
    thread.start()
    try:
        os.sched_setaffinity(thread.native_id, core)
        with lent_cores(comm, 5000):
            pass
        assert os.sched_getaffinity(thread.native_id) == core
    finally:
        done.set()

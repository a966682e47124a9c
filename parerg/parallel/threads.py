"""BLAS's threads: one for each rank, and a waiting rank lends its core to a working one."""

import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from parerg.errors import ParergError
from parerg.parallel.launch import threads_chosen
from parerg.parallel.runtime import MPI

ROWS_PER_THREAD = 256  # of a dense matrix: LAPACK gains nothing from more threads
MOST_THREADS = 16
SERIAL = 0.35  # the share of a diagonalisation that threads do not shorten


def one_thread() -> AbstractContextManager[Any]:
    """Ranks already fill the cores, so BLAS gets one thread unless the user has chosen."""
    return nullcontext() if threads_chosen() else _pools().limit(limits=1)


def speed_up(rows: float, cores: int) -> float:
    """What these cores gain in the diagonalisation of a matrix of this size, by Amdahl's law."""
    return 1 / (SERIAL + (1 - SERIAL) / _useful(rows, cores))


def cores_for(comm: MPI.Comm, workers: int) -> int:
    """The cores that rank 0 gets while the first `workers` ranks work. Collective."""
    return comm.bcast(_share(comm, workers)[1])


@contextmanager
def lent_cores(comm: MPI.Comm, rows: int, workers: int = 1) -> Iterator[None]:
    """Rank-local dense algebra on the first `workers` ranks, with the cores of their node.

    The other ranks sleep meanwhile, so the node runs no more threads than before. Collective.
    """
    if comm.size <= workers or _useful(rows, 2) == 1:
        yield
        return
    cores, count = _share(comm, workers)
    try:
        with ExitStack() as stack:
            if comm.rank < workers and count > _threads():
                stack.callback(_bind, _cores())
                _bind(cores)
                count = _useful(rows, min(count, len(_cores())))
                stack.enter_context(_pools().limit(limits=max(count, _threads()), user_api="blas"))
            yield
    except ParergError:
        _sleep_until_all(comm)
        raise
    _sleep_until_all(comm)


def _useful(rows: float, cores: int) -> int:
    return max(min(cores, int(rows) // ROWS_PER_THREAD, MOST_THREADS), 1)


def _share(comm: MPI.Comm, workers: int) -> tuple[set[int], int]:
    """The cores of this node's ranks, and the threads that each worker among them may run."""
    node = MPI.Get_processor_name()
    found = comm.allgather((node, _cores(), _threads(), comm.rank < workers))
    _, cores, threads, working = zip(*(rank for rank in found if rank[0] == node), strict=True)
    together = set().union(*cores)
    return together, max(min(len(together), sum(threads)) // max(sum(working), 1), 1)


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _bind(cores: set[int]) -> None:
    """Let all threads of this process run on these cores, as far as the system allows."""
    with suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(OSError):
                os.sched_setaffinity(int(thread), cores)


def _threads() -> int:
    return max((pool["num_threads"] for pool in _pools().select(user_api="blas").info()), default=1)


def _sleep_until_all(comm: MPI.Comm) -> None:
    """A barrier that leaves the core free. MPI's own would spin on it."""
    barrier = comm.Ibarrier()
    while not barrier.Test():
        time.sleep(0.002)


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  Only a BLAS that is loaded can be found.

    return ThreadpoolController()

"""BLAS's threads: one for each rank, and a waiting rank lends its core to a working one."""

import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from parerg.errors import ParergError
from parerg.parallel.launch import threads_chosen
from parerg.parallel.runtime import MPI

ROWS_PER_THREAD = 256  # of a dense matrix: LAPACK gains nothing from more threads
MOST_THREADS = 16
SERIAL = 0.35  # the share of a diagonalisation that threads do not shorten
# The libraries whose threads shorten it. BLIS's make it many times slower on a busy node.
GAINING = {"openblas", "mkl"}
LOAD = Path("/proc/loadavg")


def one_thread() -> AbstractContextManager[Any]:
    """Ranks already fill the cores, so BLAS gets one thread unless the user has chosen."""
    return nullcontext() if threads_chosen() else _pools().limit(limits=1)


def speed_up(rows: float, cores: int) -> float:
    """What these cores gain in the diagonalisation of a matrix of this size, by Amdahl's law."""
    return 1 / (SERIAL + (1 - SERIAL) / _useful(rows, cores))


def cores_for(comm: MPI.Comm, workers: int) -> int:
    """The cores that rank 0 gets on an idle node while `workers` ranks work. Collective."""
    return comm.bcast(_share(comm, workers, running=0)[1])


@contextmanager
def lent_cores(comm: MPI.Comm, rows: int, workers: int = 1) -> Iterator[None]:
    """Rank-local dense algebra on the first `workers` ranks, with the cores of their node.

    The other ranks sleep meanwhile, so the node runs no more threads than before. Collective.
    """
    if comm.size <= workers or _useful(rows, 2) == 1:
        yield
        return
    cores, count = _share(comm, workers, _running())
    try:
        with ExitStack() as stack:
            if comm.rank < workers and count > blas_threads():
                stack.callback(_bind, _cores(), _bind(cores, {}))
                count = _useful(rows, min(count, len(_cores())))
                stack.enter_context(
                    _pools().limit(limits=max(count, blas_threads()), user_api="blas")
                )
            yield
    except ParergError:
        _sleep_until_all(comm)
        raise
    _sleep_until_all(comm)


def _useful(rows: float, cores: int) -> int:
    return max(min(cores, int(rows) // ROWS_PER_THREAD, MOST_THREADS), 1)


def _share(comm: MPI.Comm, workers: int, running: int) -> tuple[set[int], int]:
    """The cores of this node's ranks, and the threads that each worker among them may run.

    BLAS's threads wait for each other at every step, so one that shares its core holds up all.
    Of the `running` tasks on the node, each that is not one of our ranks takes a core away.
    """
    node = MPI.Get_processor_name()
    found = comm.allgather((node, _cores(), blas_threads(), comm.rank < workers, running))
    here = [rank for rank in found if rank[0] == node]
    _, cores, threads, working, seen = zip(*here, strict=True)
    together = set().union(*cores)
    idle = (os.cpu_count() or 1) - max(min(seen) - len(here), 0)
    spare = min(len(together), sum(threads), idle) if _libraries() <= GAINING else 1
    return together, max(spare // max(sum(working), 1), 1)


def _running() -> int:
    """The tasks on this node that run or wait for a core just now, or 0 if that is unknown."""
    try:
        return int(LOAD.read_text().split()[3].partition("/")[0])
    except (OSError, IndexError, ValueError):
        return 0


def _libraries() -> set[str]:
    pools = _pools().select(user_api="blas").info()
    return {pool["internal_api"] for pool in pools} - {"flexiblas"}  # which only passes calls on


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _bind(cores: set[int], own: dict[int, set[int]]) -> dict[int, set[int]]:
    """Let each thread run on its `own` cores, or else on these, and return where each ran before.

    A host program may have pinned its threads one by one, and gets them back so.
    """
    before = {}
    with suppress(OSError):
        for thread in map(int, os.listdir("/proc/self/task")):
            with suppress(OSError):
                before[thread] = os.sched_getaffinity(thread)
                os.sched_setaffinity(thread, own.get(thread, cores))
    return before


def blas_threads() -> int:
    """The threads that this rank's BLAS runs now."""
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

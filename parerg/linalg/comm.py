"""Collective helpers: shared failures, sums, even splits and all-to-all exchange."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.runtime import MPI

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local code. A `ParergError` on any rank is raised on all, the lowest rank's first.

    The body must make no collective call.
    """
    failure = None
    try:
        yield
    except ParergError as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        raise comm.bcast(failure, root=first)


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its `ParergError`."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The elementwise sum over ranks."""
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def offsets(counts: np.ndarray | list[int]) -> np.ndarray:
    """0 followed by the running sum of `counts`."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]).astype(np.int64)


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """All the numbers from each start up to its stop, joined."""
    ends = offsets(stops - starts)
    return np.arange(ends[-1]) + np.repeat(starts - ends[:-1], stops - starts)


def even_cuts(n: int, parts: int) -> np.ndarray:
    """The boundaries of `parts` nearly equal ranges of `n` items, as PETSc divides rows."""
    return offsets(n // parts + (np.arange(parts) < n % parts))


def owners(cuts: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The range of `cuts` that holds each index."""
    return np.searchsorted(cuts, index, side="right") - 1


def alltoall(comm: MPI.Comm, data: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Send `counts[r]` consecutive rows of `data` to rank r. What arrives is in rank order."""
    if comm.size == 1:
        return data
    counts = np.ascontiguousarray(counts, dtype=np.int64)
    arriving = np.empty_like(counts)
    comm.Alltoall(counts, arriving)
    received = np.empty((arriving.sum(), *data.shape[1:]), data.dtype)
    width = int(np.prod(data.shape[1:]))
    comm.Alltoallv([np.ascontiguousarray(data), counts * width], [received, arriving * width])
    return received


def route(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send item i of each array to rank `ranks[i]`."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
    counts = np.bincount(ranks, minlength=comm.size)
    return [alltoall(comm, array[order], counts) for array in arrays]


class Request:
    """Asks the owners, at `cuts`, for the items `index`, which are in the order of their ranks."""

    def __init__(self, comm: MPI.Comm, cuts: np.ndarray, index: np.ndarray) -> None:
        self.comm = comm
        asked = np.bincount(owners(cuts, index), minlength=comm.size)
        self.ends = offsets(comm.alltoall(asked.tolist()))
        self.served = alltoall(comm, index.astype(np.int64), asked) - cuts[comm.rank]

    def answer(self, data: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """Send one row of `data` for each item `served`, or `lengths` rows, and receive ours."""
        ends = self.ends if lengths is None else offsets(lengths)[self.ends]
        return alltoall(self.comm, data, np.diff(ends))


class Lookup:
    """Reads chosen items of arrays that are divided among the ranks at `cuts`."""

    def __init__(self, comm: MPI.Comm, cuts: np.ndarray, index: np.ndarray) -> None:
        ranks = owners(cuts, index)
        self.order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
        self.request = Request(comm, cuts, index[self.order])

    def __call__(self, local: np.ndarray) -> np.ndarray:
        """The items at `index` of the array of which this rank holds `local`."""
        received = self.request.answer(local[self.request.served])
        result = np.empty_like(received)
        result[self.order] = received
        return result

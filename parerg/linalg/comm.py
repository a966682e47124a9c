"""Collective helpers: shared failures, sums, even splits and all-to-all exchange."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import numpy as np

from parerg.errors import ParergError
from parerg.linalg.runtime import MPI

T = TypeVar("T")

_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, line: line.Free())
_COUNT, _ROWS = 1, 2  # tags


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


def own_range(n: int, comm: MPI.Comm) -> tuple[int, int]:
    """This rank's even share of `n` items."""
    start, stop = even_cuts(n, comm.size)[comm.rank : comm.rank + 2]
    return int(start), int(stop)


def owners(cuts: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The range of `cuts` that holds each index."""
    return np.searchsorted(cuts, index, side="right") - 1


def private(comm: MPI.Comm) -> MPI.Comm:
    """A duplicate whose messages cannot meet the caller's. It goes with `comm`. Collective."""
    if (line := comm.Get_attr(_PRIVATE)) is None:
        comm.Set_attr(_PRIVATE, line := comm.Dup())
    return cast(MPI.Comm, line)


def alltoall(comm: MPI.Comm, data: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Send `counts[r]` consecutive rows of `data` to rank r. What arrives is in rank order."""
    return _exchange(comm, data, counts)[0]


def _exchange(
    comm: MPI.Comm, data: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that arrive, and their `offsets` by rank.

    MPI's all-to-all has every pair of ranks exchange a message. Here one sum tells each rank how
    many others will write to it, and only those do. That sum also keeps two calls apart.
    """
    counts = np.ascontiguousarray(counts, dtype=np.int64)
    sent = offsets(counts)
    if comm.size == 1:
        return data, sent
    line, data, requests = private(comm), np.ascontiguousarray(data), []
    senders = summed(line, (counts > 0).astype(np.int32))[comm.rank]
    for rank in np.flatnonzero(counts):
        requests.append(line.Isend(counts[rank : rank + 1], rank, _COUNT))
        requests.append(line.Isend(data[sent[rank] : sent[rank + 1]], rank, _ROWS))
    arriving, count, status = np.zeros_like(counts), np.empty(1, np.int64), MPI.Status()
    for _ in range(senders):
        line.Recv(count, MPI.ANY_SOURCE, _COUNT, status)
        arriving[status.source] = count[0]
    ends = offsets(arriving)
    received = np.empty((ends[-1], *data.shape[1:]), data.dtype)
    for rank in np.flatnonzero(arriving):
        requests.append(line.Irecv(received[ends[rank] : ends[rank + 1]], rank, _ROWS))
    MPI.Request.Waitall(requests)
    return received, ends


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
        served, self.ends = _exchange(comm, index.astype(np.int64), asked)
        self.served = served - cuts[comm.rank]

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

"""Collective helpers: shared failures, sums, even splits and all-to-all exchange."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from parerg.errors import ParergError
from parerg.parallel.runtime import MPI

T = TypeVar("T")

_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, line: line.Free())
_ROWS, _PARCEL, _EXPECTED = 2, 10, 20  # tags; a parcel's arrays count on from theirs

# MPI counts in 32 bits, so a longer message is described as one item of a type made for it. A
# pickled one, as `comm.gather` sends, cannot be: large arrays go through `gathered` and `joined`.
MOST_BYTES = 2**30


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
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
    with collective_errors(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The elementwise sum over ranks."""
    total = np.array(values, order="C")
    flat, step = total.reshape(-1), MOST_BYTES // total.itemsize
    for first in range(0, max(len(flat), 1), step):
        comm.Allreduce(MPI.IN_PLACE, flat[first : first + step])
    return total


def _transfer(call: Callable[..., T], array: np.ndarray, *where: Any) -> T:
    """An MPI call that sends, receives or broadcasts a contiguous array of any size."""
    if array.nbytes <= MOST_BYTES:
        return call([array, MPI.BYTE], *where)
    blocks, rest = divmod(array.nbytes, MOST_BYTES)
    block = MPI.BYTE.Create_contiguous(MOST_BYTES)
    whole = MPI.Datatype.Create_struct([blocks, rest], [0, blocks * MOST_BYTES], [block, MPI.BYTE])
    try:
        return call([array, 1, whole.Commit()], *where)
    finally:  # MPI keeps a type for as long as a message needs it.
        whole.Free()
        block.Free()


def broadcast(comm: MPI.Comm, array: np.ndarray, root: int = 0) -> None:
    """Fill every rank's contiguous `array` with the root's."""
    _transfer(comm.Bcast, array, root)


def joined(comm: MPI.Comm, part: np.ndarray) -> np.ndarray:
    """Return all ranks' `part`s, joined along the first axis, on every rank."""
    lengths, dtypes = zip(*comm.allgather((len(part), part.dtype.str)), strict=True)
    cuts = offsets(list(lengths))
    whole = np.empty((cuts[-1], *part.shape[1:]), np.result_type(*set(dtypes)))
    whole[cuts[comm.rank] : cuts[comm.rank + 1]] = part
    if whole.nbytes > MOST_BYTES:
        for rank in range(comm.size):
            broadcast(comm, whole[cuts[rank] : cuts[rank + 1]], rank)
    elif whole.nbytes and comm.size > 1:
        starts = cuts * (whole.nbytes // len(whole))
        comm.Allgatherv(MPI.IN_PLACE, [whole, (np.diff(starts), starts[:-1]), MPI.BYTE])
    return whole


def gathered(comm: MPI.Comm, part: np.ndarray, root: int = 0) -> np.ndarray:
    """As `joined`, on the root alone. The other ranks get no rows."""
    part = part.astype(np.result_type(*set(comm.allgather(part.dtype))), copy=False)
    return alltoall(comm, part, len(part) * (np.arange(comm.size) == root))


def offsets(counts: np.ndarray | list[int]) -> np.ndarray:
    """0 followed by the running sum of `counts`."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.asarray(counts).cumsum(dtype=np.int64, out=result[1:])
    return result


def grouped(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sums of consecutive groups of `counts` integers."""
    ends = offsets(values)[offsets(counts)]
    return ends[1:] - ends[:-1]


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


def _senders(line: MPI.Comm, targets: list[int]) -> int:
    """How many ranks will write to this one, which writes to `targets`. Collective.

    MPI's all-to-all would have every pair of ranks exchange a message. This sum also keeps the
    messages of two exchanges apart.
    """
    marks = np.zeros(line.size, np.int32)
    marks[targets] = 1
    return int(summed(line, marks)[line.rank])


def sparse_exchange(
    comm: MPI.Comm,
    parcels: Mapping[int, Sequence[np.ndarray]],
    dtypes: Sequence[np.dtype],
    senders: Sequence[int] | None = None,
) -> tuple[dict[int, int], list[np.ndarray]]:
    """Send ranks their parcels of flat arrays, in one round, since no sizes go ahead of them.

    Gives the length of each sender's first array, and all that arrived joined in rank order.
    Collective, unless all ranks know their `senders`.
    """
    line, status = private(comm), MPI.Status()
    first = _PARCEL if senders is None else _EXPECTED  # or a reply could pass for a late request
    unknown = _senders(line, list(parcels)) if senders is None else 0
    requests = [
        _transfer(line.Isend, array, rank, tag)
        for rank, arrays in parcels.items()
        for tag, (array, _) in enumerate(zip(arrays, dtypes, strict=True), first)
    ]

    def length(sender: int, tag: int, dtype: np.dtype) -> int:
        # Not Mprobe, which some network layers get wrong. One thread receives, so this is safe.
        line.Probe(sender, tag, status)
        return status.Get_elements(MPI.BYTE) // dtype.itemsize

    # A probe for any sender finds the next one only when the last one's array has been taken.
    early: dict[int, np.ndarray] = {}
    for _ in range(unknown):
        array = np.empty(length(MPI.ANY_SOURCE, first, dtypes[0]), dtypes[0])
        _transfer(line.Recv, array, status.source, first)
        early[status.source] = array
    senders = sorted(early if senders is None else senders)
    lengths, arrived = {sender: len(early[sender]) for sender in sorted(early)}, []
    if early:
        arrived.append(np.concatenate([early.pop(sender) for sender in senders]))
    for tag, dtype in list(enumerate(dtypes, first))[len(arrived) :]:
        counts, at = [length(sender, tag, dtype) for sender in senders], 0
        arrived.append(np.empty(sum(counts), dtype))
        for sender, count in zip(senders, counts, strict=True):
            requests.append(_transfer(line.Irecv, arrived[-1][at : at + count], sender, tag))
            lengths.setdefault(sender, count)
            at += count
    MPI.Request.Waitall(requests)
    return lengths, arrived


def arrivals(comm: MPI.Comm, counts: np.ndarray) -> np.ndarray:
    """What each rank has for this one, which has `counts[r]` for rank r."""
    counts = np.ascontiguousarray(counts, dtype=np.int64)
    if comm.size == 1:
        return counts
    parcels = {int(rank): [counts[rank : rank + 1]] for rank in counts.nonzero()[0]}
    senders, (theirs,) = sparse_exchange(comm, parcels, [counts.dtype])
    arriving = np.zeros_like(counts)
    arriving[list(senders)] = theirs
    return arriving


def alltoall(
    comm: MPI.Comm, data: np.ndarray, counts: np.ndarray, arriving: np.ndarray | None = None
) -> np.ndarray:
    """Send `counts[r]` consecutive rows of `data` to rank r. What arrives is in rank order.

    If all ranks know their `arrivals`, only those that exchange rows wait for each other.
    """
    if comm.size == 1:
        return data
    arriving = arrivals(comm, counts) if arriving is None else arriving
    line, data = private(comm), np.ascontiguousarray(data)
    sent, ends = offsets(counts), offsets(arriving)
    received = np.empty((ends[-1], *data.shape[1:]), data.dtype)
    requests = [
        _transfer(post, rows[cuts[rank] : cuts[rank + 1]], rank, _ROWS)
        for post, rows, cuts in ((line.Irecv, received, ends), (line.Isend, data, sent))
        for rank in (cuts[1:] > cuts[:-1]).nonzero()[0]
    ]
    MPI.Request.Waitall(requests)
    return received


def exchange_in_place(
    comm: MPI.Comm,
    sends: Sequence[tuple[int, np.ndarray]],
    receives: Sequence[tuple[int, np.ndarray]],
) -> None:
    """Send and fill contiguous arrays. Two ranks list what passes between them in one order."""
    line = private(comm)
    requests = [
        _transfer(post, array, rank, _ROWS)
        for post, moves in ((line.Irecv, receives), (line.Isend, sends))
        for rank, array in moves
    ]
    MPI.Request.Waitall(requests)


def route(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send item i of each array to rank `ranks[i]`."""
    if comm.size == 1:
        return list(arrays)
    ranks = ranks.astype(np.min_scalar_type(comm.size))
    order: np.ndarray | slice = slice(None)
    if (ranks[1:] < ranks[:-1]).any():
        order = np.argsort(ranks, kind="stable")
    counts = np.bincount(ranks, minlength=comm.size)
    arriving = arrivals(comm, counts)
    return [alltoall(comm, array[order], counts, arriving) for array in arrays]


class Request:
    """Asks the owners, at `cuts`, for the items `index`, which are in the order of their ranks."""

    def __init__(self, comm: MPI.Comm, cuts: np.ndarray, index: np.ndarray) -> None:
        self.comm, self._asked = comm, np.array([len(index)])
        if comm.size > 1:
            self._asked = np.bincount(owners(cuts, index), minlength=comm.size)
        self._owed = arrivals(comm, self._asked)
        served = alltoall(comm, index.astype(np.int64), self._asked, self._owed)
        self.served = served - cuts[comm.rank]

    def answer(self, data: np.ndarray) -> np.ndarray:
        """Send one row of `data` for each item `served`, and receive ours."""
        return alltoall(self.comm, data, self._owed, self._asked)

    def offer(self, data: np.ndarray) -> np.ndarray:
        """Send the owners one row of `data` for each of our items, and receive those `served`."""
        return alltoall(self.comm, data, self._asked, self._owed)

    def ragged(self, lengths: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send `lengths` rows of each array for the items `served`. Gives our lengths and rows."""
        ours = self.answer(lengths)
        counts, arriving = grouped(lengths, self._owed), grouped(ours, self._asked)
        return [ours, *(alltoall(self.comm, array, counts, arriving) for array in arrays)]


class Lookup:
    """Reads chosen items of arrays that are divided among the ranks at `cuts`."""

    def __init__(self, comm: MPI.Comm, cuts: np.ndarray, index: np.ndarray) -> None:
        self.order: np.ndarray | slice = slice(None)
        if comm.size > 1:
            ranks = owners(cuts, index).astype(np.min_scalar_type(comm.size))
            self.order = np.argsort(ranks, kind="stable")
        self.request = Request(comm, cuts, index[self.order])

    def __call__(self, local: np.ndarray) -> np.ndarray:
        """The items at `index` of the array of which this rank holds `local`."""
        received = self.request.answer(np.take(local, self.request.served, axis=0))
        if isinstance(self.order, slice):
            return received
        result = np.empty_like(received)
        result[self.order] = received
        return result

    def delivered(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse: all ranks' `values` for this rank's items, and which item each is for."""
        return self.request.served, self.request.offer(values[self.order])

    def put(self, values: np.ndarray, local: np.ndarray) -> None:
        """Write `values` to the items at `index`, which no two ranks may share."""
        places, arrived = self.delivered(values)
        local[places] = arrived

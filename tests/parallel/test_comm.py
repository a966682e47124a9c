import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.patterns import times
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole
from parerg.parallel import comm as collectives
from parerg.parallel.comm import Request, alltoall, even_cuts, private, route, sparse_exchange
from tests.reference import chain, distribute

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("width", [(), (0,), (3,)])
def test_alltoall_with_silent_ranks(width, comm):
    rng = np.random.default_rng(0)
    for _ in range(30):
        counts = rng.choice([0, 0, 1, 5000], (comm.size, comm.size))
        pieces = [[rng.random((count, *width)) for count in row] for row in counts]
        found = alltoall(comm, np.concatenate(pieces[comm.rank]), counts[comm.rank])
        assert_array_equal(found, np.concatenate([row[comm.rank] for row in pieces]))


@pytest.mark.parametrize("scalar", [1.0, 1j])
def test_parcels_and_their_replies_stay_apart_when_a_rank_is_late(scalar, comm, monkeypatch):
    def late(line, targets):
        count = senders(line, targets)
        time.sleep(delays[comm.rank])
        return count

    rng, senders = np.random.default_rng(0), collectives._senders
    monkeypatch.setattr(collectives, "_senders", late)
    me, dtypes = comm.rank, [np.dtype(np.int64), np.dtype(type(scalar))]
    for _ in range(40):
        delays = rng.choice([0, 0.003], comm.size)
        sizes = rng.choice([-1, -1, 0, 1, 5000], (comm.size, comm.size))  # -1 for no parcel
        sent = [
            {r: [rng.integers(9, size=n), scalar * rng.random(n // 2)] for r, n in row if n >= 0}
            for row in map(enumerate, sizes)
        ]
        ours = {rank: parcels[me] for rank, parcels in enumerate(sent) if me in parcels}
        lengths, found = sparse_exchange(comm, sent[me], dtypes)
        returned = sparse_exchange(comm, ours, dtypes, list(sent[me]))[1]
        assert list(lengths.items()) == [(rank, sizes[rank, me]) for rank in ours]
        for arrays, parcels in (found, ours), (returned, sent[me]):
            for k, array in enumerate(arrays):
                assert_array_equal(array, np.concatenate([[], *(p[k] for p in parcels.values())]))


def test_requests_for_items_of_any_length(comm):
    rng, n = np.random.default_rng(0), 40
    cuts = even_cuts(n, comm.size)
    for _ in range(30):
        items = [rng.random(length) for length in rng.choice([0, 0, 1, 3000], n)]
        wanted = np.flatnonzero(rng.random((comm.size, n))[comm.rank] < rng.choice([0, 0.1, 1]))
        request = Request(comm, cuts, wanted)
        served = [items[cuts[comm.rank] + k] for k in request.served]
        lengths, values = request.ragged(
            np.array(list(map(len, served)), int), np.concatenate([[], *served])
        )
        assert lengths.tolist() == [len(items[k]) for k in wanted]
        assert_array_equal(values, np.concatenate([[], *(items[k] for k in wanted)]))


def test_the_callers_messages_are_left_alone(comm):
    after, before = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
    sends = [comm.isend("mine", after, tag) for tag in range(4)]
    rows = distribute(chain(30), comm)
    own = np.arange(30.0)[rows.start :][: rows.local.shape[0]]
    ghosts, columns = Ghosts.of_columns(rows)
    assert_array_equal(ghosts.extended(own)[columns], rows.local.indices)
    assert_array_equal(times(rows, own), rows.local @ np.arange(30.0))
    assert [comm.recv(source=before, tag=tag) for tag in range(4)] == ["mine"] * 4
    for send in sends:
        send.wait()


def test_the_private_communicator_goes_with_its_parent(comm):
    parent = comm.Dup()
    line = private(parent)
    assert private(parent) is line and line != parent
    parent.Free()
    assert not line


@pytest.mark.parametrize("ascending", [True, False])
def test_routed_entries_arrive_in_the_order_of_their_senders_and_places(comm, ascending):
    ranks = np.arange(12) * comm.size // 12 if ascending else np.arange(12) % comm.size
    (found,) = route(comm, ranks, 100 * comm.rank + np.arange(12))
    ours = np.flatnonzero(ranks == comm.rank)
    assert_array_equal(found, np.concatenate([100 * rank + ours for rank in range(comm.size)]))


@pytest.mark.parametrize("size", [7, 64])
def test_messages_beyond_the_largest_count(size, comm, monkeypatch):
    monkeypatch.setattr(collectives, "MOST_BYTES", 64)
    parts = [np.random.default_rng(rank).random((size * rank + 8, 2)) for rank in range(comm.size)]
    mine, everything, last = parts[comm.rank], np.concatenate(parts), comm.size - 1
    assert_array_equal(collectives.joined(comm, mine), everything)
    on_last = collectives.gathered(comm, mine, last)
    assert_array_equal(on_last, everything[: len(everything) * (comm.rank == last)])
    numbers = np.arange(3.0 * size).reshape(3, -1)
    assert_array_equal(collectives.summed(comm, numbers), comm.size * numbers)
    parcels = {rank: [mine.ravel()] * 2 for rank in range(comm.size)}
    for senders in None, range(comm.size):
        lengths, arrays = sparse_exchange(comm, parcels, [mine.dtype] * 2, senders)
        assert list(lengths.values()) == [part.size for part in parts]
        assert_array_equal(arrays, [everything.ravel()] * 2)


def test_pieces_of_different_types_are_joined_in_the_widest(comm):
    mine = np.array([2**40 if comm.rank else 1], np.int64 if comm.rank else np.int32)
    expected = [1] + [2**40] * (comm.size - 1)
    assert collectives.joined(comm, mine).tolist() == expected
    assert comm.bcast(collectives.gathered(comm, mine).tolist()) == expected


@pytest.mark.slow
def test_a_matrix_of_over_2_gib_is_gathered(comm):
    n = 13_500
    height = n if comm.rank == 0 else 0
    columns = np.tile(np.arange(n, dtype=np.int32), height)
    parts = np.ones(height * n, complex), columns, n * np.arange(height + 1)
    rows = Rows(sparse.csr_matrix(parts, (height, n)), np.array([0] + [n] * comm.size), comm)
    assert whole(rows).data.sum() == n**2

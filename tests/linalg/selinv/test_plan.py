"""The plans for more ranks than the tests start."""

import numpy as np
import pytest
from scipy import sparse

from parerg.linalg.selinv.cost import predict
from parerg.linalg.selinv.graph import Graph
from parerg.linalg.selinv.layout import Layout
from parerg.linalg.selinv.mapping import deal
from parerg.linalg.selinv.ordering import Ordering
from parerg.linalg.selinv.share import Share
from parerg.parallel.runtime import MPI
from tests.methods.folded import matrices as m


@pytest.fixture(autouse=True)
def as_for_larger_samples(monkeypatch):
    """Samples as small as these would not repay the Python of so many fronts in the top."""
    monkeypatch.setattr("parerg.linalg.selinv.mapping.STAGE_SECONDS", 0)


def ordering_of(H, ranks=1):
    graph = Graph.of(sparse.csr_matrix(abs(H) + sparse.identity(H.shape[0])))
    return Ordering.fastest(graph, MPI.COMM_SELF, ranks)


@pytest.fixture(scope="module", params=[(300, 300), (30, 30, 30)], ids=["sheet", "cube"])
def ordering(request):
    return ordering_of(m.lattice(*request.param), 64)


def shares(ordering, ranks, frugal=False):
    mapping = deal(ordering.loads(ranks), ranks, frugal)
    return [Share(mapping, rank) for rank in range(ranks)]


def test_the_largest_rank_needs_less_as_ranks_are_added(ordering):
    needs = [
        max(sum(Layout(share, 1).needs.values()) for share in shares(ordering, ranks, True))
        for ranks in (1, 4, 16, 64)
    ]
    assert needs == sorted(needs, reverse=True) and needs[-1] < needs[0] / 5


@pytest.mark.parametrize("ranks", [2, 7, 61])
def test_each_row_is_eliminated_once_and_no_rank_has_the_whole_top(ordering, ranks):
    all_shares, n = shares(ordering, ranks), ordering.graph.n
    assert sum(share.owned({1}).sum() for share in all_shares) == n
    top = n - sum(share.own_rows for share in all_shares)
    assert ranks < 61 or max(share.rows - share.own_rows for share in all_shares) < top / 2


def test_more_ranks_are_never_predicted_much_slower(ordering):
    seconds = np.array([predict(ordering, ranks, 1).seconds for ranks in range(1, 18)])
    assert (seconds <= 1.1 * np.minimum.accumulate(seconds)).all()
    assert seconds[15] < seconds[0] / 6


@pytest.mark.parametrize("H", [m.lattice(40_000), m.pieces(20_000)], ids=["wire", "pieces"])
def test_the_ranks_share_a_wire_or_many_pieces_evenly(H):
    rows = [share.own_rows for share in shares(ordering_of(H, 5), 5)]
    assert max(rows) < 1.5 * H.shape[0] / 5

"""The plans for more ranks than the tests start."""

from itertools import combinations

import pytest

from parerg.linalg.selinv.mapping import deal
from parerg.linalg.selinv.ordering import fastest_outline
from parerg.linalg.selinv.share import Layout, Share
from parerg.linalg.selinv.tree import Tree
from tests.methods.folded import matrices as m


@pytest.fixture(scope="module", params=[(200, 200), (24, 24, 24)], ids=["sheet", "cube"])
def tree(request):
    graph = m.lattice(*request.param, disorder=1.0)
    return Tree.of(graph, fastest_outline(graph, 1))


def shares(tree, ranks):
    mapping = deal(tree, ranks)
    return [Share.of(tree, mapping, rank) for rank in range(ranks)]


def test_the_largest_rank_needs_less_as_ranks_are_added(tree):
    needs = [
        max(sum(Layout(share, 1).needs.values()) for share in shares(tree, ranks))
        for ranks in (1, 4, 16, 64)
    ]
    assert needs == sorted(needs, reverse=True) and needs[-1] < needs[0] / 2


def test_blocks_share_memory_only_between_stages(tree):
    shared = 0
    for share in (share for ranks in (2, 5, 16) for share in shares(tree, ranks)):
        layout = Layout(share, 1)
        ends = layout.block + layout.block_size * share.copies
        for f, g in combinations(share.lifetimes, 2):
            if layout.block[f] < ends[g] and layout.block[g] < ends[f]:
                assert not set(share.lifetimes[f]) & set(share.lifetimes[g])
                shared += 1
    assert shared

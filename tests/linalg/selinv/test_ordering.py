"""The orders of elimination, and the sizes of their fronts."""

import os
import signal
import subprocess
from itertools import pairwise

import numpy as np
import pymetis
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

from parerg.linalg.selinv import native, ordering, outline
from parerg.linalg.selinv.graph import Graph
from parerg.linalg.selinv.outline import Outline
from parerg.parallel.runtime import MPI
from tests.methods.folded import matrices as m


def graph_of(H):
    graph = sparse.csr_matrix(abs(H) + abs(H.T) + sparse.identity(H.shape[0]))
    graph.sort_indices()
    return Graph.of(graph)


def by_contours(graph, comm=MPI.COMM_SELF):
    return ordering._by_contours(*graph.renumbered()[:2], comm)


def by_metis(graph):
    return Outline.of(graph, ordering._by_metis(graph))


def chosen(graph):
    return ordering.Ordering.fastest(graph, MPI.COMM_SELF, 1).loads(1).outline


def amorphous(n):
    corners = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    return sparse.csr_matrix((np.ones(corners.size), (corners.flat, np.roll(corners, 1, 1).flat)))


def with_hub(H):
    H = H.tolil()
    H[0, :] = 1
    return H.tocsr()


GRAPHS = {
    "one site": lambda: sparse.identity(1),
    "no bonds": lambda: sparse.identity(50),
    "star": lambda: with_hub(sparse.identity(50)),
    "chain": lambda: m.lattice(70),
    "torus": lambda: m.shuffled(m.lattice(13, 12, periodic=True)),
    "cube": lambda: m.lattice(6, 5, 5),
    "pieces": lambda: m.pieces(200),
    "amorphous": lambda: amorphous(200),
    "random": lambda: sparse.random(200, 200, 0.01, random_state=0),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("dissected", [False, True])
def test_the_columns_have_the_entries_that_elimination_fills(name, dissected):
    graph = graph_of(GRAPHS[name]())
    n = graph.n
    order = by_contours(graph).order if dissected else np.random.default_rng(0).permutation(n)
    assert sorted(order) == list(range(n))
    order, (parent, counts) = order.astype(np.int32), np.empty((2, n), np.int32)
    native.call("columns", graph.ordered(order), parent, counts, np.empty(3 * n, np.int32))
    filled = graph.matrix()[order][:, order].toarray() != 0
    for k in range(n):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert counts.tolist() == np.tril(filled).sum(axis=0).tolist()


@pytest.mark.parametrize("sizes", [(100, 100), (16, 16, 16)])
@pytest.mark.parametrize("periodic", [False, True])
def test_contours_cut_a_shuffled_lattice_as_well_as_metis(sizes, periodic):
    graph = graph_of(m.shuffled(m.lattice(*sizes, periodic=periodic)))
    assert by_contours(graph).multiplications < 1.1 * by_metis(graph).multiplications


def test_metis_sees_only_a_region_of_a_lattice(monkeypatch):
    sizes, metis = [], ordering._by_metis
    monkeypatch.setattr(ordering, "_by_metis", lambda g: sizes.append(g.n) or metis(g))
    chosen(graph_of(m.lattice(100, 100)))
    assert 0 < max(sizes) < 1000


@pytest.mark.parametrize(
    "H", [amorphous(10_000), with_hub(m.lattice(60, 60))], ids=["rough", "hub"]
)
def test_metis_takes_over_where_contours_fail(H):
    graph = graph_of(H)
    work = chosen(graph).multiplications
    assert work == by_metis(graph).multiplications and work < by_contours(graph).multiplications / 2


@pytest.mark.collective
@pytest.mark.parametrize("name", GRAPHS)
def test_the_ranks_together_find_the_fronts_that_their_order_fills(name, comm, monkeypatch):
    monkeypatch.setattr(outline, "MOST_BETWEEN", 1)
    graph = graph_of(GRAPHS[name]())
    found = by_contours(graph, comm)
    assert sorted(found.order) == list(range(graph.n))
    assert all(np.array_equal(found.order, other) for other in comm.allgather(found.order))
    filled = graph.matrix()[found.order][:, found.order].toarray() != 0
    for f, (first, end) in enumerate(pairwise(found.first)):
        boundary = end + np.flatnonzero(filled[end:, first:end].any(axis=1))
        filled[np.ix_(boundary, boundary)] = True
        assert found.size[f] == end - first + len(boundary)
        assert found.parent[f] == min(found.first.searchsorted(boundary, "right") - 1, default=-1)


def test_a_request_to_end_that_metis_catches_reaches_the_program(monkeypatch):
    """A timer sends SIGTERM while METIS is at work, which takes 0.3 s here."""
    graph, heard, order = graph_of(m.lattice(40, 40, 40)), [], pymetis.nested_dissection

    def interrupted(adjacency):
        with subprocess.Popen(["sh", "-c", f"sleep 0.05; kill -TERM {os.getpid()}"]):
            return order(adjacency)

    monkeypatch.setattr(pymetis, "nested_dissection", interrupted)
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        found = ordering._by_metis(graph)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [1] and found is None
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])

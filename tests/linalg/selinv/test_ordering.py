"""The orders of elimination, and the sizes of their fronts."""

import os
import signal
import subprocess

import numpy as np
import pymetis
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

from parerg.linalg.selinv import native, ordering
from parerg.linalg.selinv.tree import Outline, ordered_graph
from tests.methods.folded import matrices as m


def graph_of(H):
    graph = sparse.csr_matrix(abs(H) + abs(H.T) + sparse.identity(H.shape[0]))
    graph.sort_indices()
    return graph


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
    n = graph.shape[0]
    order = ordering._by_contours(graph) if dissected else np.random.default_rng(0).permutation(n)
    assert sorted(order) == list(range(n))
    order, (parent, counts) = order.astype(np.int32), np.empty((2, n), np.int32)
    native.call("columns", ordered_graph(graph, order), parent, counts, np.empty(3 * n, np.int32))
    filled = graph[order][:, order].toarray() != 0
    for k in range(n):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert counts.tolist() == np.tril(filled).sum(axis=0).tolist()


@pytest.mark.parametrize("sizes", [(100, 100), (16, 16, 16)])
@pytest.mark.parametrize("periodic", [False, True])
def test_contours_cut_a_shuffled_lattice_as_well_as_metis(sizes, periodic):
    graph = graph_of(m.shuffled(m.lattice(*sizes, periodic=periodic)))
    ours, theirs = (
        Outline.of(graph, by(graph)) for by in (ordering._by_contours, ordering._by_metis)
    )
    assert ours.multiplications() < 1.1 * theirs.multiplications()


def test_metis_sees_only_a_region_of_a_lattice(monkeypatch):
    sizes, metis = [], ordering._by_metis
    monkeypatch.setattr(ordering, "_by_metis", lambda g: sizes.append(g.shape[0]) or metis(g))
    ordering.fastest_outline(graph_of(m.lattice(100, 100)), 1)
    assert 0 < max(sizes) < 1000


@pytest.mark.parametrize(
    "H", [amorphous(10_000), with_hub(m.lattice(60, 60))], ids=["rough", "hub"]
)
def test_metis_takes_over_where_contours_fail(H):
    graph = graph_of(H)
    chosen = ordering.fastest_outline(graph, 1).multiplications()
    assert chosen == Outline.of(graph, ordering._by_metis(graph)).multiplications()
    assert chosen < Outline.of(graph, ordering._by_contours(graph)).multiplications() / 2


def test_a_request_to_end_that_metis_catches_reaches_the_program(monkeypatch):
    """A timer sends SIGTERM while METIS is at work, which takes 0.3 s here."""
    graph, heard, order = m.lattice(40, 40, 40), [], pymetis.nested_dissection

    def interrupted(adjacency):
        with subprocess.Popen(["sh", "-c", f"sleep 0.05; kill -TERM {os.getpid()}"]):
            return order(adjacency)

    monkeypatch.setattr(pymetis, "nested_dissection", interrupted)
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        found = ordering._by_metis((graph + sparse.identity(40**3)).tocsr())
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [1] and np.array_equal(np.sort(found), np.arange(40**3))
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])

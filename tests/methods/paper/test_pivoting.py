"""Distributed column pivoting against LAPACK's QR."""

import numpy as np
import pytest
from scipy import linalg

from parerg.methods.paper import pivoting
from parerg.methods.paper.pivoting import pivot_columns
from parerg.parallel.runtime import MPI
from tests.methods.paper.helpers import noise, spread, whole, window, wire

pytestmark = pytest.mark.collective


@pytest.mark.parametrize(
    ("n", "beta", "cut", "sparse"),
    [(120, 10, 1e-2, False), (120, 10, 1e-5, False), (600, 3, 0.1, True)],
)
def test_the_columns_span_what_lapacks_do(comm, monkeypatch, n, beta, cut, sparse):
    monkeypatch.setattr(pivoting, "BATCH", 40)
    G = spread(window(wire(n), 1.7, beta), comm).pruned(1e-4 * cut)
    assert (G @ G).pruned(1e-5 * cut**2).dense != sparse
    chosen, g = pivot_columns(G, cut), whole(G)

    pivots = abs(linalg.qr(g, mode="r", pivoting=True)[0].diagonal())
    assert len(chosen) == pytest.approx((pivots > cut * pivots[0]).sum(), rel=0.05)
    basis = np.linalg.qr(g[:, chosen])[0]
    distances = np.linalg.norm(g - basis @ (basis.conj().T @ g), axis=0)
    assert distances.max() <= 1.01 * cut * pivots[0]
    np.testing.assert_array_equal(chosen, pivot_columns(spread(g, MPI.COMM_SELF), cut))


def test_the_rank_of_a_matrix_is_found(comm):
    factor = noise(50, 7, 0)
    assert len(pivot_columns(spread(factor @ factor.conj().T, comm), 1e-6)) == 7


@pytest.mark.parametrize(("diagonal", "kept"), [([1e-9, 1e-3], [1]), ([1e-9, 1e-9], []), ([0], [])])
def test_nothing_is_kept_below_the_floor(comm, diagonal, kept):
    assert list(pivot_columns(spread(np.diag(diagonal), comm), 1e-7, floor=1e-6)) == kept

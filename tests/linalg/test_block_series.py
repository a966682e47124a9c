"""A Chebyshev series in products of tiles, against the recurrence in plain MatMatMult."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from parerg.linalg.blocks import Tiling
from parerg.linalg.chebyshev.block_series import BlockSeries
from parerg.linalg.chebyshev.recurrence import scaled
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiles
from tests.methods.folded.matrices import lattice
from tests.reference import dense, distribute

pytestmark = pytest.mark.collective

BOUNDS = -4.5, 4.5
H = lattice(101, 3, periodic=True, disorder=0.8)
N = H.shape[0]


def coefficients(order):
    return np.random.default_rng(order).normal(size=order + 1)


def by_matmatmult(series, comm):
    Y = distribute(H / BOUNDS[1], comm).to_mat()
    terms = [distribute(sparse.identity(N), comm).to_mat(), Y]
    while len(terms) < len(series):
        terms.append(Y.matMult(terms[-1]))
        terms[-1].scale(2)
        terms[-1].axpy(-1, terms[-3])
    total = sum(c * dense(Rows.from_mat(T)) for c, T in zip(series, terms, strict=False))
    for T in terms:
        T.destroy()
    return total.real


def traces(matrix, order):
    return chebvander(np.linalg.eigvalsh(dense(matrix)) / BOUNDS[1], order).sum(axis=0)


@pytest.mark.parametrize("order", [1, 2, 24])
@pytest.mark.parametrize("size", [5, 16])
def test_rows_of_a_series(size, order, comm):
    rows, series = distribute(H, comm), coefficients(order)
    tiling = Tiling.regular(rows.local.shape[0], size, comm)
    Y = Tiles.from_csr(tiling, tiling, tiling.mine, scaled(rows, *BOUNDS))
    found, moments = BlockSeries(Y, series, 1e-15).rows(tiling.mine, lambda: None)
    assert (
        abs(found.dense() - by_matmatmult(series, comm)[tiling.extent(tiling.mine)]).max() < 1e-12
    )
    assert abs(comm.allreduce(moments) - traces(H, order)).max() < 1e-10

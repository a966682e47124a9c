"""The three ways to evaluate a Chebyshev series, against the recurrence in plain MatMatMult."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval, chebvander
from scipy import sparse

from parerg.linalg.blocks import Tiling
from parerg.linalg.chebyshev import schedule, stencil
from parerg.linalg.chebyshev.block_series import BlockSeries
from parerg.linalg.chebyshev.cones import Cones
from parerg.linalg.chebyshev.panels import Panels
from parerg.linalg.graph.halo import halo
from parerg.linalg.kernels import LANES
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiles
from tests.methods.folded.matrices import lattice, with_flux
from tests.reference import dense, distribute

pytestmark = pytest.mark.collective

BOUNDS = -4.5, 4.5
H = lattice(101, 3, periodic=True, disorder=0.8)
N = H.shape[0]


@pytest.fixture(params=[3, 10**9], ids=["regions", "one region"])
def regions(request, monkeypatch):
    monkeypatch.setattr(schedule, "REGION_BYTES", request.param * 16 * LANES**2)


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


@pytest.mark.parametrize("order", [1, 2, 7, 24])
@pytest.mark.parametrize("engine", ["cones", "tiles"])
def test_rows_of_a_series(engine, order, comm):
    rows, series = distribute(H, comm), coefficients(order)
    tiling = Tiling.regular(rows.local.shape[0], LANES, comm)
    if engine == "cones":
        cones = Cones.within(stencil.doubled(rows, *BOUNDS), tiling, order, N)
        found, moments = cones.rows(tiling.mine, series, 1e-15)
    else:
        Y = Tiles.from_csr(tiling, tiling, tiling.mine, stencil.scaled(rows, *BOUNDS))
        found, moments = BlockSeries(Y, series, 1e-15).rows(tiling.mine, lambda: None)
    assert (
        abs(found.dense() - by_matmatmult(series, comm)[tiling.extent(tiling.mine)]).max() < 1e-12
    )
    assert abs(comm.allreduce(moments) - traces(H, order)).max() < 1e-10


def test_complex_cones(comm):
    matrix, series = with_flux(H), coefficients(40)
    rows = distribute(matrix, comm)
    tiling = Tiling.regular(rows.local.shape[0], LANES, comm)
    found, moments = Cones.within(stencil.doubled(rows, *BOUNDS), tiling, 40, N).rows(
        tiling.mine, series, 0.0
    )
    energies, V = np.linalg.eigh(dense(matrix))
    expected = (V * chebval(energies / BOUNDS[1], series)) @ V.conj().T
    assert abs(found.dense() - expected[tiling.extent(tiling.mine)]).max() < 1e-11
    assert abs(comm.allreduce(moments) - traces(matrix, 40)).max() < 1e-9


@pytest.mark.parametrize("order", [0, 1, 2, 7, 24])
def test_series_on_panels(order, regions, comm):
    panels, series = Panels(stencil.doubled(distribute(H, comm), *BOUNDS)), coefficients(order)
    batch = panels.noise(2, 5)
    start = np.concatenate(comm.allgather(batch[:, : panels.owned].copy()), axis=1)
    expected = (by_matmatmult(series, comm) @ start)[:, panels.start :][:, : panels.owned]
    assert abs(panels.apply(series, batch)[:, : panels.owned] - expected).max() < 1e-12


def test_entries_inside_the_light_cones(regions, comm):
    panels, series = Panels(stencil.doubled(distribute(H, comm), *BOUNDS)), coefficients(30)
    source, wanted = 100, np.array([97, 100, 101, 112, 250])
    batch = panels.zeros(1)
    mine = np.array(
        [row - panels.start for row in [source] if 0 <= row - panels.start < panels.owned], int
    )
    batch[0, mine, 3] = 1
    wanted = wanted[(wanted >= panels.start) & (wanted < panels.start + panels.owned)]
    history = panels.history(
        batch, 30, (wanted - panels.start) * LANES + 3, panels.distances([mine], 30)
    )
    assert np.allclose(series @ history, by_matmatmult(series, comm)[wanted, source], atol=1e-12)


def test_a_halo_does_not_gather_the_matrix(comm):
    rows = distribute(H, comm)
    found = halo(rows, 1000, 20)
    assert len(found.ids) <= rows.local.shape[0] + 20
    assert found.closed == (comm.size == 1)
    tiling = Tiling.regular(rows.local.shape[0], LANES, comm)
    assert (Cones.within(rows, tiling, 1000, 20) is None) == (comm.size > 1)

"""Both kinds of block matrix against PETSc's own MatMatMult and against NumPy."""

import numpy as np
import pytest
from scipy import sparse

from parerg.linalg.blocks import KEEP_ALL, Tiling, combine
from parerg.linalg.petsc.blocks import PetscBlocks
from parerg.linalg.rows import Rows
from parerg.linalg.tiles import matrix as tile_matrix
from parerg.linalg.tiles.matrix import Tiles
from parerg.parallel.comm import even_cuts
from parerg.parallel.runtime import COMPLEX_PETSC, PETSc
from tests.reference import dense, distribute, random_hermitian

pytestmark = pytest.mark.collective

SIZES = np.array([5, 0, 17, 1, 8, 16, 3, 0, 12, 9, 7])
N = int(SIZES.sum())


@pytest.fixture
def tiling(comm):
    return Tiling(SIZES, even_cuts(len(SIZES), comm.size), comm)


@pytest.fixture(params=[Tiles, PetscBlocks])
def kind(request):
    is_complex = request.node.callspec.params.get("dtype") is complex
    if request.param is PetscBlocks and is_complex and not COMPLEX_PETSC:
        pytest.skip("this PETSc is real")
    return request.param


def tiled(matrix, tiling, kind=Tiles):
    return kind.from_csr(
        tiling, tiling, tiling.mine, sparse.csr_matrix(matrix)[tiling.extent(tiling.mine)]
    )


def gathered(tiles):
    return np.vstack(tiles.comm.allgather(tiles.dense()))


def scattered(seed, dtype=float):
    """Not Hermitian, and with tiles far from the diagonal."""
    A = sparse.random(N, N, 0.01, random_state=seed) + sparse.triu(
        random_hermitian(N, seed, 4, dtype)
    )
    return sparse.csr_matrix(A)


def test_product_equals_plain_matmatmult(kind, tiling, comm):
    A, B = scattered(1), scattered(2)
    mats = [distribute(M, comm).to_mat() for M in (A, B)]
    mats.append(mats[0].matMult(mats[1]))
    expected = dense(Rows.from_mat(mats[2]))
    for mat in mats:
        mat.destroy()
    assert (
        abs(gathered(tiled(A, tiling, kind).times(tiled(B, tiling, kind), 0.0)) - expected).max()
        < 1e-13
    )


def test_only_petscs_own_products_count_as_matmatmult(tiling, kind):
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatMatMultNum", PETSc.Log.Class("Matrix"))
    A, before = tiled(scattered(1), tiling, kind), event.getPerfInfo()["flops"]
    A.times(A, 0.0)
    assert (tiling.comm.allreduce(event.getPerfInfo()["flops"] - before) > 0) == (
        kind is PetscBlocks
    )


@pytest.mark.parametrize("dtype", [float, complex])
def test_hermitian_product_of_some_rows_with_added_terms(kind, tiling, dtype):
    A, B = scattered(3, dtype), random_hermitian(N, 4, 9, dtype)
    left, span = tiled(A, tiling, kind), tiling.mine[1:]
    plus = [(0.5, tiled(B, tiling, kind).part(span)), (-3.0, left.unit(span))]
    found = left.part(span).times(left.adjoint(), 0.0, factor=2, plus=plus, hermitian=True)
    expected = dense(2 * A @ A.conj().T + 0.5 * B - 3 * sparse.identity(N))[tiling.extent(span)]
    assert abs(found.dense() - expected).max() < 1e-13


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("piece_bytes", [100, 10**9])
def test_subtracting_a_product_whole_and_in_pieces(kind, tiling, monkeypatch, dtype, piece_bytes):
    monkeypatch.setattr(tile_matrix, "PIECE_BYTES", piece_bytes)
    A, B = scattered(3, dtype), random_hermitian(N, 4, 9, dtype)
    left = A @ B
    found = tiled(B, tiling, kind).minus_product(
        tiled(left, tiling, kind), tiled(A, tiling, kind), 0.0
    )
    assert abs(gathered(found) - dense(B - left @ A.conj().T)).max() < 1e-12


def test_dropping_in_pieces_loses_at_most_the_threshold_for_each(tiling, monkeypatch):
    monkeypatch.setattr(tile_matrix, "PIECE_BYTES", 100)
    decaying = np.exp(-1.5 * abs(np.subtract.outer(np.arange(N), np.arange(N))))
    A, unit = tiled(decaying, tiling), tiled(np.eye(N), tiling)
    found = gathered(unit.minus_product(A, A, 1e-6))
    assert (found == 0).mean() > 0.3
    assert abs(found - np.eye(N) + decaying @ decaying).max() < tile_matrix.MOST_PIECES * 1e-6


@pytest.mark.parametrize("sizes", [[9] * 6 + [3] * 18, [4], [0, 0], [5, 0, 0, 5, 1]])
def test_dealing_evens_out_rows_and_keeps_groups_whole(comm, sizes):
    groups = np.append(np.arange(0, len(sizes), 2), len(sizes))
    given = Tiling(np.array(sizes), even_cuts(len(sizes), comm.size), comm)
    cuts = given.dealt(groups).cuts
    assert (cuts[0], cuts[-1]) == (0, len(sizes)) and (np.diff(cuts) >= 0).all()
    assert np.isin(cuts, groups).all()
    ideal = np.linspace(0, sum(sizes), comm.size + 1)
    assert abs(given.starts[cuts] - ideal).max() <= np.diff(given.starts[groups]).max() / 2


def test_small_tiles_leave_the_pattern(tiling):
    decaying = np.exp(-1.5 * abs(np.subtract.outer(np.arange(N), np.arange(N))))
    A = tiled(decaying, tiling)
    found = A.times(A, 1e-6)
    assert found.norms.min() > 1e-6
    assert len(found.data) < 0.7 * len(A.data)
    assert abs(gathered(found) - decaying @ decaying).max() < 2e-6


def test_mask_keeps_exactly_its_tiles(kind, tiling):
    A, wanted = scattered(5), random_hermitian(N, 6, 1)
    mask, tiles = tiled(wanted, tiling, kind), tiled(A, tiling, kind)
    found = tiles.times(tiles, KEEP_ALL, plus=[(0.0, mask)], mask=mask)
    assert np.array_equal(found.to_tiles()[1], mask.to_tiles()[1])
    rows = tiling.extent(tiling.mine)
    assert np.allclose(
        found.entries(wanted[rows]), dense(A @ A)[rows][wanted[rows].nonzero()], atol=1e-13
    )


def test_nan_is_never_dropped(kind, tiling):
    A = tiled(np.full((N, N), np.nan), tiling, kind)
    assert np.isnan(A.times(A, 1e-3).dense()).all()
    assert np.isnan(combine([(1.0, A)], 1e-3).dense()).all()


@pytest.mark.parametrize("dtype", [float, complex])
def test_moving_transposing_and_reading(kind, tiling, comm, dtype):
    A = scattered(7, dtype)
    tiles, rows = tiled(A, tiling, kind), tiling.extent(tiling.mine)
    last = Tiling(SIZES, (np.arange(comm.size + 1) == comm.size) * len(SIZES), comm)
    assert np.array_equal(gathered(tiles.redistributed(last, last)), dense(A))
    assert np.array_equal(gathered(tiles.redistributed(last, tiling).adjoint()), dense(A).conj().T)
    assert abs(tiles.to_csr(0.0) - A[rows]).sum() == 0
    assert comm.allreduce(tiles.trace()) == pytest.approx(A.diagonal().real.sum())
    assert comm.allreduce(tiles.dot(tiles.adjoint())) == pytest.approx(
        (A @ A).diagonal().real.sum()
    )
    block = np.random.default_rng(0).normal(size=(N, 3)).astype(dtype)
    assert np.allclose(tiles.times_vectors(block[rows]), (A @ block)[rows], atol=1e-13)
    again = kind.from_tiles(tiling, tiling, tiling.mine, *tiles.to_tiles())
    assert np.array_equal(gathered(again), dense(A))
    assert tiles.norm() == pytest.approx(np.linalg.norm(dense(A)))

"""Distributed matrices and their products against NumPy."""

import numpy as np
import pytest
from scipy import sparse

from parerg.errors import ParergError
from parerg.linalg.petsc import matrix, products
from parerg.linalg.petsc.local import as_array
from parerg.linalg.petsc.matrix import Dropping, Matrix
from parerg.parallel.memory import Memory
from parerg.parallel.runtime import PETSc
from tests.methods.paper.helpers import noise, spread, whole

pytestmark = pytest.mark.collective
STORAGE = pytest.mark.parametrize("dense", [False, True], ids=["sparse", "dense"])


def band(height, width, reach, seed):
    return np.triu(np.tril(noise(height, width, seed), reach), -reach)


@STORAGE
@pytest.mark.parametrize("dense_right", [False, True])
@pytest.mark.parametrize("sizes", [(41, 29, 35), (1, 1, 1), (2, 7, 1), (5, 0, 4), (5, 3, 0)])
@pytest.mark.parametrize("piece", [products.PIECE, 100])
def test_product(comm, monkeypatch, sizes, dense, dense_right, piece):
    monkeypatch.setattr(products, "PIECE", piece)
    a, b = band(*sizes[:2], 3, 0), band(*sizes[1:], 4, 1)
    product = spread(a, comm, dense) @ spread(b, comm, dense_right)
    assert product.shape == (sizes[0], sizes[2])
    np.testing.assert_allclose(whole(product), a @ b, atol=1e-13)


@pytest.mark.parametrize("gain", [0, np.inf], ids=["aij patches", "dense patches"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_product_of_long_rows(comm, monkeypatch, shuffled, gain):
    monkeypatch.setattr(products, "DENSE_GAIN", gain)
    monkeypatch.setattr(products, "PATCH", 16)
    monkeypatch.setattr(products, "PIECE", 5000)
    a, b = band(200, 180, 25, 0), band(180, 190, 20, 1)
    a[130:] = 0  # the last of three ranks has no entry
    if shuffled:
        order = np.random.default_rng(0).permutation(180)
        a, b = a[:, order], b[order]
    product = spread(a, comm) @ spread(b, comm)
    np.testing.assert_allclose(whole(product), a @ b, atol=1e-12)
    assert comm.allreduce(product.local.nnz) == np.count_nonzero(a @ b)


@STORAGE
def test_a_long_product_pulses_on_all_ranks_alike(comm, monkeypatch, dense):
    monkeypatch.setattr(products, "PIECE", 100)
    A, heard = spread(band(60, 60, 3, 0), comm, dense), []
    with products.pulsing(lambda: heard.append(1)):
        A @ A
    count = len(heard)
    A @ A
    assert len(heard) == count > 5
    assert set(comm.allgather(count)) == {count}


@STORAGE
@pytest.mark.parametrize("n", [1, 2, 23])
def test_arithmetic(comm, dense, n):
    a, b, wide = band(n, n, 2, 0), band(n, n, 5, 1), band(n, n + 4, 6, 2)
    A, B, Wide = spread(a, comm, dense), spread(b, comm), spread(wide, comm, dense)
    for found, expected in [
        (A + B, a + b),
        (B - A * 2.0, b - 2 * a),
        (B.times_minus(B, A), b @ b - a),
        (A.times_minus(B, B), a @ b - b),
        (matrix.weighted_sum([(2.0, B), (3.0, A), (-1.0, B)]), b + 3 * a),
        (A.shifted(3.0), a + 3 * np.eye(n)),
        (A.hermitian(), (a + a.conj().T) / 2),
        (B.masked(A), a * b),
        (Wide.adjoint(), wide.conj().T),
        (Wide.columns(np.array([0, n + 1])), wide[:, [0, n + 1]]),
        (Dropping(0.0).combine([(2.0, A), (-1.0, B)], 0.5), 2 * a - b + np.eye(n) / 2),
        (Matrix.scatter(Wide.gather(), comm), wide),
    ]:
        np.testing.assert_allclose(whole(found), expected, atol=1e-14)
    assert A.trace() == pytest.approx(np.trace(a).real)
    assert A.norm() == pytest.approx(np.linalg.norm(a))
    for other in (B, spread(b, comm, dense=True)):
        assert A.dot(other) == other.dot(A) == pytest.approx(np.vdot(a, b).real)
    mine = np.arange(comm.rank, n, 2)
    np.testing.assert_allclose(as_array(Wide.fetch(mine)), wide[mine])


@STORAGE
def test_dropped_entries_leave_the_pattern(comm, dense):
    distance = abs(np.subtract.outer(np.arange(60), np.arange(60)))
    a = 5 * 0.1**distance
    thin = spread(a, comm, dense).pruned(5e-3)
    assert sparse.issparse(thin.local)
    assert thin.fill() == (distance <= 2).mean()
    np.testing.assert_array_equal(whole(thin), a * (distance <= 2))
    assert spread(a, comm, dense).pruned(1e-30).dense


def test_fill_beyond_the_memory_ends_the_run(comm, monkeypatch):
    monkeypatch.setattr(matrix, "UNCHECKED_BYTES", 0)
    monkeypatch.setattr(matrix, "available", lambda comm: Memory(1e5, 1e5))
    Matrix.identity(100, comm).pruned(0.0)
    with pytest.raises(ParergError, match="100 x 100 matrix has filled"):
        spread(noise(100, 100, 0), comm).pruned(0.0)


def test_mats_that_all_ranks_have_let_go_are_destroyed(comm):
    A = spread(band(30, 30, 2, 0), comm)
    witness = PETSc.Vec().create(comm)  # PETSc counts the Mats that refer to it
    for _ in range(5):
        A = (A @ A).pruned(1e-3)
        A.mat.compose("witness", witness)
    assert witness.getRefCount() <= 4
    with matrix.matrices_freed(comm):
        del A
    assert witness.getRefCount() == 1
    witness.destroy()

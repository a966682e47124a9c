"""SLEPc's diagonalisations against LAPACK."""

import numpy as np
import pytest
from scipy import linalg

from parerg.errors import ParergError
from parerg.linalg import eigen
from parerg.linalg.eigen import eigh_small
from parerg.parallel.runtime import PETSc
from tests.reference import random_hermitian, random_overlap

TYPES = [float, complex] if np.iscomplexobj(PETSc.ScalarType(0)) else [float]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("n", [0, 1, 2, 70])
@pytest.mark.parametrize("copies", [1, 3])
def test_eigh_small(n, copies, order, dtype):
    A = np.kron(np.eye(copies), random_hermitian(n, dtype=dtype).toarray())
    values, vectors = eigh_small(A.copy(order))
    assert vectors.dtype == A.dtype
    np.testing.assert_allclose(values, np.linalg.eigvalsh(A), atol=1e-13)
    np.testing.assert_allclose(A @ vectors, vectors * values, atol=1e-13)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(A)), atol=1e-13)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
@pytest.mark.parametrize("n", [1, 30])
def test_eigh_small_with_a_metric(n, orders, dtype):
    A, B = random_hermitian(n, dtype=dtype).toarray(), random_overlap(n, dtype=dtype).toarray()
    values, vectors = eigh_small(A.copy(orders[0]), B.copy(orders[1]))
    np.testing.assert_allclose(values, linalg.eigvalsh(A, B), atol=1e-13)
    np.testing.assert_allclose(A @ vectors, B @ vectors * values, atol=1e-13)
    np.testing.assert_allclose(vectors.conj().T @ B @ vectors, np.eye(n), atol=1e-13)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("metric", [False, True])
def test_slepc_is_not_given_a_size_whose_work_space_it_cannot_count(metric, dtype, monkeypatch):
    monkeypatch.setattr(eigen, "LAPACK_COUNT", 5 * 30**2)
    monkeypatch.setattr(eigen, "SLEPc", None)
    A = np.kron(np.eye(3), random_hermitian(10, dtype=dtype).toarray())
    B = random_overlap(30, dtype=dtype).toarray() if metric else np.eye(30)
    values, vectors = eigh_small(A.copy(), B.copy() if metric else None)
    np.testing.assert_allclose(values, linalg.eigvalsh(A, B), atol=1e-13)
    np.testing.assert_allclose(A @ vectors, B @ vectors * values, atol=1e-13)
    np.testing.assert_allclose(vectors.conj().T @ B @ vectors, np.eye(30), atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        eigh_small(A, -B)
    with pytest.raises(ParergError, match="68 rows, only 67"):
        eigh_small(np.eye(68))


def test_the_largest_sizes(monkeypatch):
    monkeypatch.setattr(eigen, "PETSC_COUNT", 2**31 - 1)
    assert eigen.most_rows_alone() == eigen.most_rows_shared(20) == 46_340
    assert eigen.most_rows_shared(128) == 46_336  # One row more is padded to 46,464.
    monkeypatch.setattr(eigen, "PETSC_COUNT", 2**63 - 1)
    assert eigen.most_rows_shared(128) > 250_000

"""SLEPc's diagonalisations against LAPACK."""

import numpy as np
import pytest
from scipy import linalg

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

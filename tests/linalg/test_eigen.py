"""SLEPc's diagonalisations against LAPACK."""

import numpy as np
import pytest

from parerg.linalg.eigen import eigh_small
from parerg.linalg.runtime import PETSc
from tests.reference import random_hermitian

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

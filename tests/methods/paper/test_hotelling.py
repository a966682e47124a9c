"""The Hotelling iteration against LAPACK's inverse."""

import numpy as np
import pytest

from parerg.methods.paper.hotelling import hotelling
from tests.methods.paper.helpers import noise, spread, whole

pytestmark = pytest.mark.collective


def with_eigenvalues(values):
    vectors = np.linalg.qr(noise(len(values), len(values), 0))[0]
    return (vectors * values) @ vectors.conj().T


@pytest.mark.parametrize("scale", [1.0, 1e-20, 1e20])
@pytest.mark.parametrize("least", [0.5, 1e-4])
def test_inverse_of_an_indefinite_matrix(comm, least, scale):
    M = scale * with_eigenvalues([least, *np.linspace(-3, -1, 20), *np.linspace(1, 2, 9)])
    X = whole(hotelling(spread(M, comm), scale * least))
    np.testing.assert_allclose(X, np.linalg.inv(M), atol=1e-10 / (scale * least))


def test_inverse_of_a_matrix_that_is_not_hermitian(comm):
    M = noise(20, 20, 1)
    np.testing.assert_allclose(whole(hotelling(spread(M, comm), 1e-3)) @ M, np.eye(20), atol=1e-10)


@pytest.mark.parametrize("values", [[0, 1, -1, 2], [1e-6, 1, -1, 2], [0, 0, 0, 0]])
def test_a_singular_matrix_has_none(comm, values):
    assert hotelling(spread(with_eigenvalues(values), comm), 1e-4) is None

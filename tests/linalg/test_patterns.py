"""Products of a distributed sparse matrix with a few vectors."""

import numpy as np
import pytest

from parerg.linalg.patterns import product
from tests.reference import dense, distribute, random_hermitian

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("columns", [1, 2, 63, 70])
@pytest.mark.parametrize("kind", [float, complex])
def test_the_tuned_product_is_the_dense_one(columns, kind, comm):
    H, rng = random_hermitian(50, reach=7), np.random.default_rng(0)
    X = np.asfortranarray(rng.normal(size=(50, 2 * columns)).view(kind)[:, :columns])
    A = distribute(H, comm)
    mine = slice(*A.cuts[comm.rank :][:2])
    assert abs(product(A, tuned=True)(X[mine]) - (dense(H) @ X)[mine]).max() < 1e-13

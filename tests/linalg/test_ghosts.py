import numpy as np
import pytest
from scipy import sparse

from parerg.linalg.graph.ghosts import Ghosts
from tests.reference import distribute

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("n", [2, 50])
@pytest.mark.parametrize("dtype", [np.int32, np.int64, float, complex])
@pytest.mark.parametrize("shape", [(1,), (3, 16), (2, 5), (2, 0)])
def test_foreign_rows_are_their_owners(n, dtype, shape, comm):
    rows = distribute(sparse.identity(n, format="csr"), comm)
    own = np.arange(rows.start, rows.start + rows.local.shape[0])
    foreign = np.random.default_rng(comm.rank).permutation(np.setdiff1d(np.arange(n), own))
    ids = foreign[: 7 * comm.rank]
    whole = np.random.default_rng(0).integers(1, 1000, (shape[0], n, *shape[1:])).astype(dtype)
    expected = np.ascontiguousarray(whole[:, np.r_[own, ids]])
    ghosts = Ghosts(rows, ids)
    for _ in range(2):
        values = expected.copy()
        values[:, len(own) :] = 0
        ghosts.update(values)
        assert np.array_equal(values, expected)

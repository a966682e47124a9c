import os

import pytest
from numpy.testing import assert_array_equal

from parerg.linalg.chebyshev.shared import in_common
from tests.reference import dense, distribute, random_hermitian

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("n", [2, 50])
@pytest.mark.parametrize("dtype", [float, complex])
def test_all_ranks_read_one_copy(n, dtype, comm):
    H = random_hermitian(n, dtype=dtype)
    whole = in_common(distribute(H, comm))
    assert whole.comm.size == 1
    assert_array_equal(dense(whole), H.toarray())
    comm.barrier()
    if comm.rank == 0:
        whole.local.data[-1], whole.local.indices[-1] = 7, 0
    comm.barrier()
    assert (whole.local.data[-1], whole.local.indices[-1]) == (7, 0)


def test_ranks_that_cannot_share_keep_their_rows(comm, monkeypatch):
    def hidden(path):
        raise FileNotFoundError(path)

    rows = distribute(random_hermitian(50), comm)
    with monkeypatch.context() as patch:
        if comm.rank == comm.size - 1:
            patch.setattr(os, "stat", hidden)
        found = in_common(rows)
    assert found is rows

"""Entries reach their rows, and come back, however the host has dealt them."""

import numpy as np
import pytest

from parerg import InputError
from parerg.library.routing import Pattern, Routing
from parerg.linalg.whole import whole

pytestmark = pytest.mark.collective


@pytest.mark.parametrize(("n", "channels"), [(1, 1), (2, 3), (17, 1), (17, 3)])
def test_single_entries_on_any_rank_in_any_order(comm, n, channels):
    rng = np.random.default_rng(n)
    matrices = rng.random((channels, n, n)) * (rng.random((channels, n, n)) < 0.6)
    held, values = {}, []
    for k in reversed(range(channels)):
        entries = rng.permutation(np.argwhere(matrices[k])).astype(np.intc)
        rows, columns = entries[rng.integers(comm.size, size=len(entries)) == comm.rank].T
        held[k] = Pattern(n, rows + 1, np.arange(len(rows) + 1) + 1, columns + 1)
        values.append(matrices[k, rows, columns])
    routing = Routing(comm, n, channels, held)
    routed = routing.to_rows(values, float)
    assert np.array_equal([whole(A).toarray() for A in routed], matrices)
    assert all(map(np.array_equal, routing.to_host(routed, float), values))
    assert not any(np.shares_memory(A.local.data, x) for A in routed for x in values)
    assert routing.serves(n, channels, dict(held)) and not routing.serves(n + 1, channels, held)


def test_an_entry_that_is_given_twice_is_named(comm):
    held = {1: Pattern(4, np.array([2]), np.array([0, 3]), np.array([3, 1, 3], np.intc))}
    with pytest.raises(InputError, match=r"entry \(3, 4\)"):
        Routing(comm, 4, 2, held if comm.rank == 0 else {})

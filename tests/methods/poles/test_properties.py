"""Seeded random problems against LAPACK."""

import numpy as np
import pytest

from tests.methods.folded.test_properties import random_problem
from tests.methods.turns import seeds
from tests.reference import Exact, assert_band_edges, check_promise

pytestmark = pytest.mark.collective

ALL = 1000
# Beside the first twenty: outliers, gaps at a temperature and crowded levels, which are rare.
QUICK = {*range(20), 35, 37, 174, 212, 236, 321, 410, 505, 612, 746, 781, 938}
# A lone level that is partly filled, a count that falls on a flat band, and very few carriers.
QUICK |= {109, 277, 494, 517, 547}


@pytest.mark.parametrize("seed", seeds(sorted(QUICK), ALL))
def test_random_problem(seed, route, comm):
    """Each is solved at its own tolerance, and at the loosest, the default and the tightest."""
    H, options = comm.bcast(random_problem(seed))[:2]
    exact = Exact(H, **options)
    route(np.random.default_rng(seed).choice(["window", "counts", "fronts"]))
    options["teams"] = 1 + seed % 3 * (1 + seed % 7 // 5)  # 1, 2, 3 or 5, as the ranks allow
    for tol in sorted({options.pop("tol"), 1e-4, 1e-8, 1e-12}):
        result = check_promise(H, exact=exact, method="poles", tol=tol, comm=comm, **options)
        assert_band_edges(result, exact)

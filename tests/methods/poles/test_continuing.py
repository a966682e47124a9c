"""Runs that are stopped and continued on other ranks, and loops that reuse their work."""

import numpy as np
import pytest
from scipy import linalg, sparse

import parerg
from parerg.driver.job import prepare
from parerg.greens.pencil import Pencil
from parerg.linalg.selinv.ordering import Ordering
from tests.methods.folded import matrices as m
from tests.methods.poles.test_promise import CASES
from tests.methods.turns import in_turn
from tests.reference import Exact, assert_band_edges, assert_promise, chain, random_overlap
from tests.test_restart import in_stages

pytestmark = pytest.mark.collective

STOPPED = {
    "window": lambda: (m.lattice(21, 20, disorder=1), {"filling": 0.4, "states": 2}),
    "complex with overlap": lambda: (
        m.with_flux(chain(300, 0.5)),
        {"S": random_overlap(300, dtype=complex), "filling": 0.4},
    ),
    "two spins, warm": lambda: ([chain(300, 0.5), 0.9 * chain(300)], {"filling": 0.4, "kT": 0.02}),
    "pivoted": CASES["square, half full"],
    "gap, warm": CASES["narrow gap, warm"],
}


@pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(name, way, marks=in_turn(i + j))
        for i, name in enumerate(STOPPED)
        for j, way in enumerate(("window", "counts", "fronts"))
    ],
)
def test_a_run_in_stages_keeps_the_promise(name, way, route, comm, folder):
    H, options = STOPPED[name]()
    route(way)

    teams = iter([2, 2, 1, 3, 1 + len(name) % 3])  # the straight run, and then each stage

    def make(ranks):
        own = options | {"teams": next(teams) if ranks.size == comm.size else 1}
        return prepare(H, method="poles", energy_density=True, comm=ranks, **own)

    result, straight = in_stages(make, folder, comm, 3)
    exact = Exact(H, **options)
    assert_promise(result, exact)
    assert_band_edges(result, exact)
    assert (
        abs(result.gather(result.energy_density) - straight.gather(straight.energy_density)).max()
        < 1e-4
    )


def test_a_loop_orders_once_and_counts_less(monkeypatch, route):
    route("counts")
    orders, counts = [], []
    fastest, count = Ordering.fastest, Pencil.count
    monkeypatch.setattr(Ordering, "fastest", lambda *a: orders.append(1) or fastest(*a))
    monkeypatch.setattr(Pencil, "count", lambda p, e, r: counts.extend(e) or count(p, e, r))
    H, made = m.lattice(24, 23, disorder=1), []
    with parerg.Reuse() as reuse:
        for step in range(2):
            moved = H + 1e-3 * step * sparse.diags(np.cos(np.arange(552)))
            result = parerg.solve(moved, filling=0.37, method="poles", reuse=reuse)
            assert_promise(result, Exact(moved, filling=0.37))
            made.append(len(counts))
    assert len(orders) == 1 and made[1] - made[0] < made[0]


@pytest.mark.parametrize(
    ("lowest", "error", "cause"),
    [
        (-0.01, parerg.InputError, "not positive definite"),
        (1e-13, parerg.AccuracyError, "condition"),
    ],
)
def test_a_bad_overlap_is_named(lowest, error, cause):
    S = sparse.lil_matrix(sparse.identity(200))
    S[70, 71] = S[71, 70] = 1 - lowest
    with pytest.raises(error, match=cause):
        parerg.solve(-chain(200, 0.5), S.tocsr(), filling=0.5, tol=1e-12, method="poles")


def test_a_nearly_singular_overlap_whose_ghost_state_is_empty_is_solved():
    """LAPACK's 1 / (e + 1), from the pencil turned round, does not suffer from the ghost."""
    H, S = chain(200, 0.5), sparse.lil_matrix(sparse.identity(200))
    S[70, 71] = S[71, 70] = 1 - 1e-13
    result = parerg.solve(H, S.tocsr(), filling=0.5, tol=1e-12, method="poles")
    energies = 1 / linalg.eigvalsh(S.toarray(), (H + S).toarray())[100:] - 1
    assert abs(result.band_energy - 2 * energies.sum()) <= result.error_estimate <= 1e-12 * 400 * 2
    assert "ill conditioned" in result.warnings[0]

"""The accuracy promise, against LAPACK, for each kind of spectrum and each way to find mu."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

import parerg
from tests.methods.folded import matrices as m
from tests.methods.folded.test_promise import CASES as FOLDED_CASES
from tests.methods.turns import in_turn, turns
from tests.reference import Exact, assert_band_edges, chain, check_promise

pytestmark = pytest.mark.collective


def graphene(cells, flux=0.0):
    """A periodic sheet of cells x cells, with `flux` quanta through each hexagon."""
    x, y = np.divmod(np.arange(cells**2), cells)
    A = np.tile(x * cells + y, 3)
    B = np.concatenate([x * cells + y, (x + 1) % cells * cells + y, x * cells + (y + 1) % cells])
    hops = -2.7 * np.concatenate([np.ones(2 * cells**2), np.exp(2j * np.pi * flux * x)])
    half = sparse.coo_matrix((hops if flux else hops.real, (2 * A, 2 * B + 1)), (2 * cells**2,) * 2)
    return sparse.csr_matrix(half + half.conj().T)


def with_vacancies(H, share):
    kept = np.random.default_rng(0).random(H.shape[0]) > share
    return H[kept][:, kept]


def with_far_levels(H, energy, count):
    far = np.zeros(H.shape[0])
    far[np.random.default_rng(0).choice(len(far), count, replace=False)] = energy
    return sparse.csr_matrix(H + sparse.diags(far))


def with_dense_row(H):
    hub = sparse.coo_matrix(0.05 * np.random.default_rng(0).normal(size=(1, H.shape[0])))
    return sparse.bmat([[sparse.csr_matrix([[1.5]]), hub], [hub.T, H]], format="csr")


def nearly_dependent(n, lowest):
    """A chain in a basis in which every tenth orbital is nearly its neighbour."""
    B = sparse.lil_matrix(sparse.identity(n))
    for k in range(1, n, 10):
        B[k - 1, k], B[k, k] = 1, np.sqrt(2 * lowest)
    B = sparse.csr_matrix(B)
    return B.T @ chain(n, 0.5) @ B, B.T @ B


def rough(H, width):
    return H + sparse.diags(np.random.default_rng(0).uniform(-width, width, H.shape[0]))


CASES = FOLDED_CASES | {
    "square, half full": lambda: (m.lattice(24, 24), {"filling": 0.5}),
    "square, mu on its level": lambda: (m.lattice(24, 24), {"mu": 0.0}),
    "square, half full, cool": lambda: (m.lattice(24, 24), {"filling": 0.5, "kT": 1e-5}),
    "cubic, half full": lambda: (m.lattice(8, 8, 8, periodic=True), {"filling": 0.5}),
    "vacancies": lambda: (with_vacancies(graphene(17), 0.04), {"filling": 0.5}),
    "Landau level, half full": lambda: (graphene(16, 1 / 16), {"filling": 0.5}),
    "Landau gap": lambda: (graphene(16, 1 / 16), {"electrons": 512 + 32}),
    "nearly flat band": lambda: (rough(m.sawtooth(200), 1e-5), {"electrons": 100}),
    "nearly flat band, cool": lambda: (
        rough(m.sawtooth(200), 5e-4),
        {"electrons": 100, "kT": 1e-4},
    ),
    "core levels": lambda: (with_far_levels(chain(500, 0.5), -4000, 50), {"filling": 0.5}),
    "walls": lambda: (with_far_levels(m.lattice(20, 20, disorder=0.5), 1e6, 40), {"filling": 0.4}),
    "dense row": lambda: (with_dense_row(chain(500, 0.3)), {"filling": 0.4}),
    "doped insulator, warm": lambda: (m.dimerised(400), {"electrons": 400.01, "kT": 0.02}),
    "gap above a flat band, warm": lambda: (m.sawtooth(200), {"filling": 0.5, "kT": 0.04}),
    "narrow gap, warm": lambda: (m.dimerised(400, 0.2), {"filling": 0.5, "kT": 0.02}),
    "mu in a gap, warm": lambda: (m.dimerised(400), {"mu": 0.1, "kT": 0.02}),
    "very hot": lambda: (chain(300, 0.3), {"filling": 0.1, "kT": 50.0}),
}
TOLERANCES = 1e-4, 1e-8, 1e-12
WAYS = "window", "counts", "fronts"


@cache
def posed(name):
    H, options = CASES[name]()
    return H, options, Exact(H, **options)


def combinations():
    """Each case meets each tolerance, way and number of ranks once. The rest are slow tests."""
    for number, name in enumerate(CASES):
        for t, tol in enumerate(TOLERANCES):
            for w, way in enumerate(WAYS):
                marks = in_turn(number // 3 + t, quick=(number + t) % 3 == w)
                yield pytest.param(name, tol, way, marks=marks)


@pytest.mark.parametrize(("name", "tol", "way"), list(combinations()))
def test_promise(name, tol, way, route, comm):
    H, options, exact = posed(name)
    route(way)
    teams = 1 + len(name) % 3
    result = check_promise(
        H, exact=exact, method="poles", tol=tol, comm=comm, teams=teams, **options
    )
    assert_band_edges(result, exact)
    total = sum(level.contribution for level in result.levels)
    assert abs(total - result.band_energy) <= result.error_estimate + 1e-9 * abs(total)


@pytest.mark.parametrize("n", [1, 2, 5, 129])
@pytest.mark.parametrize("filling", turns([0.3, 0, 0.5, 1]))
def test_tiny_matrices_and_fewer_rows_than_ranks(n, filling, comm):
    check_promise(chain(n, 0.5), filling=filling, method="poles", tol=1e-12, comm=comm)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("kT", [0, 0.01])
def test_an_overlap_of_condition_1e8(tol, kT, comm):
    H, S = nearly_dependent(400, 2e-8)
    assert np.linalg.cond(S.toarray()) == pytest.approx(1e8, rel=0.1)
    options = {"electrons": 300, "kT": kT}
    result = parerg.solve(H, S, tol=tol, method="poles", comm=comm, **options)
    exact = Exact(chain(400, 0.5), **options)  # The basis changes no level.
    error = abs(result.band_energy - exact.band_energy)
    assert result.converged
    assert error <= result.error_estimate <= tol * exact.capacity * exact.half_width
    assert abs(result.mu - exact.mu) <= np.sqrt(tol) * exact.half_width + exact.lumo - exact.homo

"""Far levels, gaps at a temperature and nearly flat bands: a right answer, or a word of warning."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.special import logsumexp

import parerg
from parerg.driver.execute import predict
from parerg.driver.job import prepare
from parerg.methods.folded import lift, solver
from tests.methods.folded import matrices as m
from tests.methods.turns import quick_on, seeds, turns
from tests.reference import chain, check_promise

pytestmark = pytest.mark.collective


def with_far_levels(H, energy, every, bond=False):
    n = H.shape[0]
    sites = np.arange(every // 2, n - 1, every)
    far = sparse.coo_matrix(
        (np.full(len(sites), energy / (2 - bond)), (sites, sites + bond)), (n, n)
    )
    return sparse.csr_matrix(H + far + far.T)


def warns(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("energy", "every", "options"),
    [
        (1e6, 70, {}),
        (1e8, 70, {"kT": 0.01}),
        (-1e4, 4, {}),
        (1e6, 70, {"bond": True}),
        (1e6, 70, {"S": m.overlap_of(chain(140))}),
    ],
    ids=["walls", "warm walls", "core levels", "strong bonds", "overlap"],
)
@quick_on(1)
def test_far_levels_draw_a_warning(energy, every, options, comm):
    options = dict(options)
    H = with_far_levels(chain(140, 0.5), energy, every, options.pop("bond", False))
    result = parerg.solve(H, filling=0.45, method="folded", comm=comm, **options)
    assert warns(result, "cannot resolve the band")


@pytest.mark.parametrize(
    "H",
    [
        with_far_levels(chain(200, 0.5), 30, 70),
        sparse.diags([1e-3, 5 * (-1.0) ** np.arange(200), 1e-3], [-1, 0, 1], (200, 200)),
        m.sawtooth(100),
        with_far_levels(chain(100, 0.5), 1e6, 70),
    ],
    ids=["low walls", "ionic", "flat band", "diagonalised"],
)
@quick_on(2)
def test_a_band_that_is_resolved_draws_none(H, comm):
    assert not check_promise(H, filling=0.5, method="folded", comm=comm).warnings


@quick_on(1)
def test_the_estimate_counts_the_levels_that_walls_add(comm):
    def cost(H):
        return predict(prepare(H, filling=0.4, method="folded", comm=comm)).estimates["folded"]

    H = chain(10000, 0.5)
    bare, low, high = (cost(with_far_levels(H, wall, 5000)) for wall in (0, 1e3, 1e6))
    # Runs on one rank take 30 and 65 times as long as without walls, and 10 times the memory.
    assert 10 * bare.seconds < low.seconds < high.seconds / 1.5 < 200 * bare.seconds
    assert high.bytes_total > 3 * bare.bytes_total
    ionic = sparse.diags([0.1, 5 * (-1.0) ** np.arange(10000), 0.1], [-1, 0, 1], (10000, 10000))
    insulator = predict(prepare(ionic, filling=0.5, method="folded", comm=comm))
    assert insulator.estimates["folded"].bytes_total < 2 * bare.bytes_total


def balanced_mu(energies, filled, kT):
    """Where the electrons above the gap are as many as the holes below it."""

    def excess(mu):
        x = (energies - mu) / kT
        return logsumexp(-np.logaddexp(0, x[filled:])) - logsumexp(-np.logaddexp(0, -x[:filled]))

    return optimize.brentq(excess, energies[0] - 50 * kT, energies[-1] + 50 * kT, xtol=1e-14)


def solve_in_a_gap(H, kT, tol, options, comm):
    """The result, and its error in mu over the bound."""
    energies = np.linalg.eigvalsh(H.toarray())
    result = check_promise(H, filling=0.5, kT=kT, tol=tol, comm=comm, **options)
    error = abs(result.mu - balanced_mu(energies, len(energies) // 2, kT))
    return result, error / (np.sqrt(tol) * np.ptp(energies) / 2)


@pytest.mark.parametrize("seed", seeds(range(9), 200))
def test_mu_in_a_gap_is_right_or_said_to_be_loose(seed, route, comm):
    rng = np.random.default_rng(seed)
    gap = 10 ** rng.uniform(-1.5, 0.5)
    lopsided = m.dimerised(300, gap) + 0.2 * gap * (sparse.eye(300, k=2) + sparse.eye(300, k=-2))
    H, gap = (m.sawtooth(150), 2) if seed % 3 == 0 else (sparse.csr_matrix(lopsided), gap)
    kT, tol = gap * 10 ** rng.uniform(-3, -0.5), float(rng.choice([1e-4, 1e-8, 1e-12]))
    options = route(rng.choice(["tiles", "probes"]), rng.choice([40, 200]))
    result, error = solve_in_a_gap(H, kT, tol, options, comm)
    assert error <= 1 or warns(result, "mu lies somewhere in the gap")


@pytest.mark.parametrize(("kT", "loose"), [(0.01, True), (0.2, False)])
def test_a_wide_gap_fixes_mu_only_when_it_is_warm(kT, loose, comm):
    result, error = solve_in_a_gap(m.sawtooth(150), kT, 1e-8, {"method": "folded"}, comm)
    assert warns(result, "mu lies somewhere in the gap") == loose == (error > 1)


@quick_on(2)
def test_a_narrow_gap_and_a_metal_fix_mu(comm):
    for H in (m.dimerised(300, 0.05), chain(300, 0.3)):
        result, error = solve_in_a_gap(H, 2e-3, 1e-8, {"method": "folded"}, comm)
        assert error <= 1 and not result.warnings


@pytest.mark.parametrize("kT", turns([1e-3, 2e-3]))
def test_rho_in_a_weakly_disordered_flat_band_at_a_temperature(kT, comm):
    H = m.kagome_ribbon(50, 3) + sparse.diags(np.random.default_rng(0).uniform(-5e-6, 5e-6, 450))
    check_promise(H, electrons=850, kT=kT, method="folded", comm=comm)


@pytest.mark.parametrize("seed", seeds([0, 93, 274], 300))
def test_random_flat_bands_at_a_temperature(seed, route, comm):
    rng = np.random.default_rng(seed)
    bands = [
        (m.kagome_ribbon(40, 3), 0.75, 1),
        (m.sawtooth(180), 0, 0.5),
        (m.rhombi(120), 0.34, 0.66),
    ]
    H, *fillings = bands[rng.integers(3)]
    tol = 10.0 ** rng.choice([-4, -6, -8, -8, -10])
    disorder = tol * 10 ** rng.uniform(-1, 3.5) * (rng.random() < 0.8)
    H = H + sparse.diags(rng.uniform(-disorder, disorder, 360))
    kT = 3 * np.sqrt(tol) * 10 ** rng.uniform(-1.5, 1.5)
    options = route(rng.choice(["tiles", "probes"]), rng.choice([40, 300]))
    check_promise(H, filling=rng.uniform(*fillings), kT=kT, tol=tol, comm=comm, **options)


@quick_on(3)
def test_a_count_that_had_to_be_forced_is_not_converged(monkeypatch, comm):
    lifted = lift.lift_density
    monkeypatch.setattr(lift, "lift_density", lambda *arguments: lifted(*arguments) * (1 + 1e-7))
    monkeypatch.setattr(solver, "ATTEMPTS", 1)
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = parerg.solve(chain(300), filling=0.45, method="folded", comm=comm)
    assert not result.converged
    assert result.electrons == pytest.approx(270, abs=1e-10)

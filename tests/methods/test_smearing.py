"""The smearings, against their textbook formulas on LAPACK's levels."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, sparse
from scipy.special import erfc, log_ndtr, logsumexp

import parerg
from parerg.methods.poles import cold
from parerg.parallel.runtime import MPI
from tests.methods.folded import matrices as m
from tests.methods.turns import in_turn, quick_on, turns
from tests.reference import Exact, chain, random_overlap

pytestmark = pytest.mark.collective

ROOT_PI, SHIFT = np.sqrt(np.pi), np.sqrt(0.5)
OCCUPATIONS = {
    "gaussian": lambda x: erfc(x) / 2,
    "mp1": lambda x: erfc(x) / 2 - x * np.exp(-(x**2)) / (2 * ROOT_PI),
    "cold": lambda x: erfc(x + SHIFT) / 2 + np.exp(-((x + SHIFT) ** 2)) * SHIFT / ROOT_PI,
}
METALS = {
    "wire": lambda: (chain(300, 0.5), None, {"filling": 0.37, "kT": 0.05}),
    "sheet": lambda: (m.lattice(18, 18), None, {"filling": 0.5, "kT": 0.1}),
    "overlap": lambda: (m.with_flux(chain(200, 1)), random_overlap(200), {"mu": 1.1, "kT": 0.07}),
    "hot": lambda: (chain(200, 0.5), None, {"filling": 0.3, "kT": 3.0}),
    "cool": lambda: (m.lattice(17, 16, disorder=1), None, {"electrons": 201, "kT": 0.004}),
}


def entropy(smearing, x):
    """s(x) = x f(x) + the integral of f from x on, which makes the free energy stationary."""
    f, x = OCCUPATIONS[smearing], np.clip(x, -9, 9)
    tails = integrate.quad_vec(lambda t: (9 - x) * f(x + (9 - x) * t), 0, 1, epsabs=1e-15)[0]
    return x * f(x) + tails


def counted_mu(levels, electrons, kT, smearing):
    """The root nearest to the Gaussian's."""

    def excess(mu, name):
        return 2 * OCCUPATIONS[name]((levels - mu) / kT).sum() - electrons

    start = optimize.brentq(excess, -50, 50, ("gaussian",), xtol=1e-16)
    grid = start + kT * np.linspace(-5, 5, 1000)
    changes = np.flatnonzero(np.diff(np.sign([excess(mu, smearing) for mu in grid])))
    at = changes[abs(grid[changes] - start).argmin()]
    return optimize.brentq(excess, grid[at], grid[at + 1], (smearing,), xtol=1e-16)


def check(result, exact, mu, smearing, kT, tol):
    levels, allowed = exact.energies[0], exact.capacity * (tol * exact.half_width + exact.rounding)
    f = OCCUPATIONS[smearing]((levels - mu) / kT)
    moved = (result.options["mu"] or 0) * (result.electrons - 2 * f.sum())
    error = abs(result.band_energy - moved - 2 * f @ levels)
    assert result.converged and not result.warnings
    assert error <= min(allowed, result.error_estimate + exact.capacity * exact.rounding / 10)
    free_energy = 2 * f @ levels - 2 * kT * entropy(smearing, (levels - mu) / kT).sum()
    assert abs(result.free_energy - moved - free_energy) <= 2 * allowed
    assert abs(result.mu - mu) <= np.sqrt(tol) * exact.half_width
    rho = result.gather(result.density).tocoo()
    assert abs(rho.data - exact.matrix(f)[rho.row, rho.col]).max() <= 0.4 * np.sqrt(tol)


def metals():
    for i, name in enumerate(METALS):
        for j, smearing in enumerate(OCCUPATIONS):
            for k, tol in enumerate((1e-4, 1e-8, 1e-12)):
                yield pytest.param(name, smearing, tol, marks=in_turn(i + j + k))


# The ranks of `dense` do not communicate about the smearing.
METHODS = [
    pytest.param("dense", marks=pytest.mark.slow if MPI.COMM_WORLD.size > 1 else ()),
    "poles",
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "smearing", "tol"), list(metals()))
def test_metals(name, smearing, tol, method):
    H, S, options = METALS[name]()
    exact, kT = Exact(H, S, **options), options["kT"]
    mu = options.get("mu") or counted_mu(exact.energies[0], exact.electrons, kT, smearing)
    result = parerg.solve(H, S, smearing=smearing, tol=tol, method=method, **options)
    check(result, exact, mu, smearing, kT, tol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("smearing", "kT"),
    [
        pytest.param(*case, marks=in_turn(number))
        for number, case in enumerate(
            [*(("gaussian", kT) for kT in (0.1, 0.2, 0.35, 0.6)), ("cold", 0.1)]
        )
    ],
)
@pytest.mark.parametrize("tol", [1e-8, pytest.param(1e-12, marks=pytest.mark.slow)])
def test_an_insulators_mu_balances_its_carriers(smearing, kT, tol, method, monkeypatch):
    """A flat band of 200 levels faces the thin edge of a wide one."""
    monkeypatch.setattr(cold, "WINDOW_TRIALS", 0)
    H = m.sawtooth(200)
    exact = Exact(H, filling=0.5)
    full, empty = np.split(exact.energies[0], 2)

    def imbalance(mu):
        tails = log_ndtr(np.sqrt(2) * np.array([mu - empty, full - mu]) / kT)
        return logsumexp(tails[0]) - logsumexp(tails[1])

    mu = optimize.brentq(imbalance, exact.homo, exact.lumo, xtol=1e-16)
    result = parerg.solve(H, filling=0.5, kT=kT, smearing=smearing, tol=tol, method=method)
    check(result, exact, mu, smearing, kT, tol)


@pytest.mark.parametrize("smearing", ["cold", "mp1"])
@pytest.mark.parametrize("gap", turns([0.15, 0.3, 0.5, 0.6, 0.8]))
def test_an_overshoot_in_a_gap_of_a_few_kT(gap, smearing, monkeypatch):
    """Of the several mu that give the count, the nearest to the Gaussian's is taken."""
    monkeypatch.setattr(cold, "WINDOW_TRIALS", 0)
    H = m.dimerised(400, gap) + sparse.diags([0.04], [2], (400, 400))
    H = (H + H.T) / 2  # Second neighbours make the two bands differ.
    exact = Exact(H, filling=0.5)
    result = parerg.solve(H, filling=0.5, kT=0.1, smearing=smearing, method="poles")
    check(result, exact, counted_mu(exact.energies[0], 400, 0.1, smearing), smearing, 0.1, 1e-8)


@quick_on(1)
def test_the_command(command):
    line = "solve --model chain:4000 --kT 0.02 --smearing mp1 --filling 0.3 --json"
    found = json.loads(command(*line.split()).stdout)
    levels = 2 - 2 * np.cos(np.pi * np.arange(1, 4001) / 4001)
    f = OCCUPATIONS["mp1"]((levels - counted_mu(levels, 2400, 0.02, "mp1")) / 0.02)
    assert found["method"] == "poles"
    assert found["band_energy"] == pytest.approx(2 * f @ levels, abs=1.6e-4)
    for more, cause in (("--method folded", "use poles or dense"), ("--kT 0", "needs a width")):
        done = command(*line.split(), *more.split())
        assert done.returncode == 2 and cause in done.stderr

"""The paper's methods as a whole, against closed forms and LAPACK."""

import numpy as np
import pytest
from scipy import sparse

from parerg import AccuracyError, InputError, solve
from parerg.linalg.petsc.matrix import Matrix
from parerg.methods.paper import levels
from parerg.methods.paper.direct import HAS_MUMPS
from parerg.models import lattice
from parerg.parallel.runtime import MPI
from tests.methods.paper.helpers import fermi_matrix
from tests.methods.turns import quick_on, turns
from tests.reference import Exact, chain, dense, random_hermitian, random_overlap

pytestmark = pytest.mark.collective
BLOCKINGS = ("erg", "mean-field", "feshbach")


def errors(result, exact):
    """In the energy, over g n dE as for the tolerance of `folded`, and in rho's entries over g."""
    moved = (result.options["mu"] or 0) * (result.electrons - exact.electrons)
    energy = abs(result.band_energy - exact.band_energy - moved)
    rho = result.gather(result.density).tocoo()
    entries = abs(rho.data - exact.density()[rho.row, rho.col]).max() / exact.g[0]
    return energy / (exact.capacity * (exact.half_width or 1)), entries


def compare(H, S=None, **options):
    result = solve(H, S, **options)
    return result, *errors(result, Exact(H, S, **options))


def appendix(sites):
    """rho of the half-filled open chain, with the second denominator corrected."""
    first, second = np.sort(np.indices((sites, sites)) + 1, axis=0)
    k, angle = (second - first - 1) // 2, np.pi / (sites + 1)
    near = (-1.0) ** k / np.sin(angle * (k + 0.5))
    image = (-1.0) ** (first + k) / np.sin(angle * (first + k + 0.5))
    return np.eye(sites) / 2 + (second - first) % 2 * (near - image) / (2 * sites + 2)


@quick_on(1)
def test_the_appendix(comm):
    H, k = chain(100), np.arange(4)
    np.testing.assert_allclose(appendix(100), Exact(H, filling=0.5).density() / 2, atol=1e-13)
    limit = (-1.0) ** k / ((2 * k + 1) * np.pi)
    np.testing.assert_allclose(appendix(1000)[500, 501 + 2 * k], limit, atol=1e-3)
    everywhere = np.ones(H.shape)
    result = solve(H, filling=0.5, method="feshbach", pattern=everywhere, spin_degeneracy=1)
    np.testing.assert_allclose(dense(result.density), appendix(100), atol=1e-4)


@pytest.mark.slow
def test_feshbach_converges_where_erg_stalls(comm):
    H, mu = chain(1024), 2.0005
    levels = 2 - 2 * np.cos(np.pi * np.arange(1, 1025) / 1025) - mu
    exact = 2 * levels[levels < 0].sum()

    def error(method, cut):
        result = solve(H, mu=mu, method=method, beta0=20, order=400, max_levels=1, cut=cut)
        assert len(result.levels) == 2 and result.levels[1].dim < 0.21 * 1024
        return abs((result.band_energy - mu * result.electrons) / exact - 1)

    erg, feshbach = ([error(m, cut) for cut in (1e-2, 1e-3, 1e-4)] for m in ("erg", "feshbach"))
    assert feshbach[0] > 3 * feshbach[1] > 9 * feshbach[2]
    assert feshbach[2] < 1e-6
    assert min(erg) > 5e-6


@pytest.mark.parametrize("method", turns(BLOCKINGS[::-1]))
def test_a_run_is_the_papers_sum_on_dense_arrays(comm, monkeypatch, method):
    """Only the choice of columns is taken from the run."""
    choices, pivot = [], levels.pivot_columns
    monkeypatch.setattr(
        levels, "pivot_columns", lambda *args: choices.append(pivot(*args)) or choices[-1]
    )
    H, mu, beta, q = chain(130, 0.5).toarray(), 1.6, 3.0, 2.0
    options = {"beta0": beta, "q": q, "cut": 0.03, "order": 80, "max_levels": 2}
    result = solve(H, mu=mu, method=method, spin_degeneracy=1, **options)

    H_n, W, terms = H, np.eye(130), []
    for n, chosen in enumerate(choices):
        rho = fermi_matrix(H_n, mu, beta * q**n)
        terms.append(W @ (rho - (fermi_matrix(H_n, mu, beta * q ** (n - 1)) if n else 0)) @ W.T)
        basis, _, rotation = np.linalg.svd((rho - rho @ rho)[:, chosen])
        U, rest = basis[:, : len(chosen)] @ rotation, basis[:, len(chosen) :]
        V, unit = rest.T @ H_n @ U, np.eye(rest.shape[1])
        inverse = {
            "erg": 0 * unit,
            "mean-field": unit / mu,
            "feshbach": np.linalg.inv(mu * unit - rest.T @ H_n @ rest),
        }[method]
        H_n, W = U.T @ H_n @ U + V.T @ inverse @ V, W @ U
    terms.append(W @ (fermi_matrix(H_n, mu, 1e12) - fermi_matrix(H_n, mu, beta * q)) @ W.T)

    assert [level.dim for level in result.levels] == [130, *map(len, choices)]
    assert 130 > len(choices[0]) > len(choices[1])
    np.testing.assert_allclose(dense(result.density), sum(terms) * (H != 0), atol=1e-4)
    contributions = [level.contribution for level in result.levels]
    np.testing.assert_allclose(contributions, [np.vdot(term, H) for term in terms], atol=1e-3)


@quick_on(2)
def test_the_defaults_converge_on_any_number_of_ranks(comm):
    H, method = chain(120, 0.5), "feshbach"
    result, energy, _ = compare(H, electrons=85, method=method)
    assert energy < 1e-6
    assert result.electrons == pytest.approx(85, abs=1e-6)
    assert result.levels[-1].order == 0 and result.levels[-1].dim < 90
    assert result.error_estimate is None
    assert result.warnings == [f"method {method} promises no tolerance and estimates no error"]
    if comm.size > 1:
        alone = solve(H, electrons=85, method=method, comm=MPI.COMM_SELF)
        assert alone.band_energy == pytest.approx(result.band_energy, rel=1e-9)


@pytest.mark.skipif(not HAS_MUMPS, reason="this PETSc has no MUMPS")
def test_the_direct_self_energy_converges_too(comm):
    result, energy, entries = compare(
        chain(120, 0.5), electrons=85, method="feshbach", engine="petsc"
    )
    assert energy < 1e-6 and entries < 1e-4 and len(result.levels) > 1


def test_foe_gives_the_fermi_function(comm):
    H = chain(60, 0.5)
    result = solve(H, electrons=50, method="foe", beta0=8)
    assert max(errors(result, Exact(H, electrons=50, kT=1 / 8))) < 1e-6
    assert [level.dim for level in result.levels] == [60]
    assert "at beta = 8, not at kT = 0" in result.warnings[1]


def test_foe_converges_with_its_radius(comm):
    H = chain(60, 0.5)
    found = [compare(H, mu=1.5, kT=0.4, method="foe", radius=radius)[2] for radius in (2, 6, 99)]
    assert found[0] > 10 * found[1] > 100 * found[2]
    assert found[2] < 1e-6


@pytest.mark.parametrize("method", turns(["feshbach", "erg", "foe"]))
def test_finite_temperature(comm, method):
    H, kT = chain(90, 0.5), 0.02 if method == "feshbach" else 0.3
    exact = Exact(H, electrons=70, kT=kT)
    result = solve(H, electrons=70, kT=kT, method=method, cut=1e-6)
    assert max(errors(result, exact)) < 1e-5
    assert result.entropy == pytest.approx(exact.entropy, rel=1e-3)
    assert result.mu == pytest.approx(exact.mu, abs=1e-3 * kT)


def dimers(n):
    bonds = sparse.diags(-1.5 + (np.arange(n - 1) % 2), 1)
    return bonds + bonds.T


ORDER = np.random.default_rng(0).permutation(80)
CASES = {
    "one site": (chain(1), None, {"electrons": 1}),
    "two sites": (chain(2), None, {"electrons": 2}),
    "empty": (chain(50), None, {"filling": 0}),
    "full": (chain(50), None, {"filling": 1}),
    "band edge": (chain(80), None, {"electrons": 0.7}),
    "mu far away": (chain(50), None, {"mu": 1e3}),
    "insulator": (dimers(80), None, {"mu": 0.1}),
    "flat band": (3 * sparse.identity(50), None, {"electrons": 30}),
    "shuffled": (chain(80, 1)[ORDER][:, ORDER], None, {"electrons": 51}),
    "far zero": (chain(80, 1) + 1e5 * sparse.identity(80), None, {"electrons": 51}),
    "overlap": (chain(80, 1), random_overlap(80), {"electrons": 51}),
    "complex": (random_hermitian(50, 0, 1, complex) / 1.5, None, {"electrons": 36}),
}


QUICK = ("flat band", "overlap", "one site", "mu far away", "complex", "two sites")


@pytest.mark.parametrize(
    "name",
    [*turns(QUICK), *(pytest.param(n, marks=pytest.mark.slow) for n in CASES if n not in QUICK)],
)
def test_awkward_problems(comm, name):
    H, S, count = CASES[name]
    result, energy, entries = compare(H, S, method="feshbach", **count)
    assert energy < 1e-5 and entries < 1e-4
    if "electrons" in count:
        assert result.electrons == pytest.approx(count["electrons"], abs=1e-4)


@pytest.mark.slow
def test_the_defaults_follow_the_units(comm):
    assert compare(1e-19 * chain(70, 1), electrons=51, method="feshbach")[1] < 1e-6


def test_no_blocking_is_a_diagonalisation(comm):
    H = chain(50, 1)
    result, *found = compare(H, electrons=40, method="erg", max_levels=0)
    assert max(found) < 1e-12
    assert [result.homo, result.lumo] == pytest.approx(np.linalg.eigvalsh(H.toarray())[19:21])


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "count"), [(1.0, {"electrons": 32}), (1e-19, {"mu": 0.0})])
def test_a_flat_band_too_large_to_diagonalise_ends_in_series(comm, monkeypatch, unit, count):
    monkeypatch.setattr(levels, "LARGEST", 40)
    H = unit * sparse.diags(np.r_[np.zeros(50), -2, 2])
    result, *found = compare(H, **count, method="erg", beta0=10 / unit, q=300)
    assert max(found) < 1e-6
    assert result.levels[-1].dim == 50 and result.levels[-1].order > 0


def test_a_count_that_mu_cannot_resolve_is_refused(comm):
    H = sparse.diags(1e9 + np.zeros(40))
    with pytest.raises(AccuracyError, match="finds no mu for 30 electrons"):
        solve(H, electrons=30, method="foe", beta0=1e9, order=4)


def test_only_the_last_level_is_gathered(comm, monkeypatch):
    shapes, gather = [], Matrix.gather
    monkeypatch.setattr(Matrix, "gather", lambda self: shapes.append(self.shape) or gather(self))
    result = solve(chain(200), filling=0.4, method="erg", beta0=4, cut=0.1, order=20)
    assert len(result.levels) > 2
    assert shapes == [(result.levels[-1].dim,) * 2]


@quick_on(1)
def test_a_singular_q_block_is_reported(comm):
    """Half filling of a bipartite chain. Which sizes are singular depends on the chosen columns."""
    for n in range(60, 70, 2):
        result, energy, _ = compare(chain(n), mu=2, method="feshbach")
        assert energy < 1e-5
        if any("Q block is singular at mu = 2," in warning for warning in result.warnings):
            return
    pytest.fail("no singular block was reported")


def test_an_order_too_low_for_beta_is_reported(comm):
    result = solve(chain(40), filling=0.5, method="foe", beta0=50, order=10)
    assert any("order 10 cannot resolve beta = 50" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta0": 0}, "beta0 must be positive"),
        ({"beta0": np.inf}, "beta0 must be positive"),
        ({"q": 1}, "q must be above 1"),
        ({"cut": 1e-9}, "cut must be at least 1e-07"),
        ({"cut": 1}, "cut must be"),
        ({"order": 2.5}, "order must be an integer"),
        ({"order": 10**9}, "order must be an integer from 1 to"),
        ({"max_levels": -1}, "max-levels must be"),
        ({"radius": 3}, "no use for radius"),
        ({"method": "foe", "q": 3}, "no use for q"),
        ({"method": "foe", "kT": 1, "beta0": 3}, "beta0 or kT"),
        ({"states": 2}, "cannot give eigenpairs"),
        ({"energy_density": True}, "cannot give the energy-weighted"),
        ({"H": [chain(40)] * 2}, "several Hamiltonians"),
        ({"H": chain(8193), "max_levels": 0}, "8193 dimensions"),
        ({"S": chain(40) - sparse.identity(40)}, "not positive definite"),
        ({"method": "mean-field", "H": chain(40) - 2 * np.eye(40)}, "divides by mu"),
    ],
)
def test_bad_input(comm, options, message):
    with pytest.raises(InputError, match=message):
        solve(**{"H": chain(40), "filling": 0.5, "method": "erg", **options})


def test_what_cannot_be_computed_is_refused(comm):
    with pytest.raises(AccuracyError, match="needs order"):
        solve(chain(40), filling=0.5, method="foe", beta0=1e9)
    S = chain(40) - (np.linalg.eigvalsh(chain(40).toarray())[0] - 1e-11) * sparse.identity(40)
    with pytest.raises(AccuracyError, match=r"condition number .*e\+11"):
        solve(chain(40), S, filling=0.5, method="erg")


@pytest.mark.slow
@pytest.mark.parametrize("method", BLOCKINGS)
@pytest.mark.parametrize("model", ["chain:1024", "square:100x4", "square:20x20", "cubic:7x7x7"])
def test_the_defaults_on_lattices(comm, model, method):
    H = dense(lattice(model, comm, disorder=0.3))
    result, energy, _ = compare(H, filling=0.37, method=method)
    assert energy < (1e-5 if method == "feshbach" else 1e-3)
    assert result.electrons == pytest.approx(0.74 * len(H), abs=1e-5)

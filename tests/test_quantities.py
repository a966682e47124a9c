"""Each quantity that a result holds, against LAPACK."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.parallel.runtime import MPI
from tests.methods.turns import quick_on
from tests.reference import (
    PROMISING,
    Exact,
    chain,
    check_promise,
    dense,
    random_hermitian,
    random_overlap,
    slow_in_parallel,
)

pytestmark = [pytest.mark.collective, pytest.mark.parametrize("method", PROMISING)]

N, TOL = 400, 1e-10
# One rank solves all kinds in `make test`, and two and three ranks one each.
QUICK = {2: "overlap", 3: "complex overlap"}


def kinds(*names):
    quick = QUICK.get(MPI.COMM_WORLD.size)
    return [pytest.param(k, marks=() if quick in (k, None) else pytest.mark.slow) for k in names]


KINDS = kinds("real", "overlap", "complex", "complex overlap")


@cache
def system(kind, seed=0):
    """A disordered metallic wire. A complex one is half as long, which costs the same."""
    dtype = complex if "complex" in kind else float
    n = N // 2 if dtype is complex else N
    H = chain(n, 0.5, seed) + 0.05 * random_hermitian(n, seed, 2, dtype)
    S = (random_overlap(n, seed + 1, dtype) + sparse.identity(n)) / 2
    return H, S if "overlap" in kind else None


@cache
def solved(kind, method):
    H, S = system(kind)
    n = H.shape[0]
    observables = {
        "position": sparse.diags(np.linspace(0, 1, n)),
        "current": 1j * (sparse.eye(n, k=7) - sparse.eye(n, k=-7)),
        "far": sparse.eye(n, k=n // 2) + sparse.eye(n, k=-(n // 2)),
    }
    exact = Exact(H, S, filling=0.4)
    asked = {"observables": observables, "energy_density": True, "states": 5}
    result = check_promise(H, S, exact=exact, filling=0.4, tol=TOL, method=method, **asked)
    return result, exact, observables


def entry_bound(exact):
    """The promise for an entry of rho."""
    return 0.4 * np.sqrt(TOL) / np.linalg.eigvalsh(exact.S[0])[0]


def stored(matrix):
    entries = matrix.tocoo()
    return entries.row, entries.col


@pytest.mark.parametrize("kind", KINDS)
def test_density_is_on_the_pattern_of_the_input(kind, method):
    (H, S), (result, _, _) = system(kind), solved(kind, method)
    rho = result.gather(result.density)
    expected = sparse.csr_matrix(abs(H) + abs(sparse.identity(result.n) if S is None else S))
    np.testing.assert_array_equal(stored(rho), stored(expected))
    assert rho.dtype == H.dtype
    assert (result.method, result.levels[0].dim) == (method, H.shape[0])
    assert result.band_energy == pytest.approx((rho @ H).diagonal().sum().real, rel=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_observables(kind, method):
    result, exact, observables = solved(kind, method)
    assert list(result.observables) == list(observables)
    for name, A in observables.items():
        expected = np.trace(A @ exact.density()).real
        allowed = entry_bound(exact) * sparse.linalg.norm(A)
        assert result.observables[name] == pytest.approx(expected, abs=allowed)
    assert (abs(result.observables["current"]) > 0.01) == ("complex" in kind)


@pytest.mark.parametrize("kind", KINDS)
def test_populations(kind, method):
    result, exact, _ = solved(kind, method)
    found, expected = result.gather(result.populations), (exact.density() @ exact.S[0]).diagonal()
    np.testing.assert_allclose(found, expected.real, rtol=0, atol=entry_bound(exact))
    assert found.sum() == pytest.approx(result.electrons, rel=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_energy_density(kind, method):
    result, exact, _ = solved(kind, method)
    W = result.gather(result.energy_density)
    np.testing.assert_array_equal(stored(W), stored(result.gather(result.density)))
    allowed = entry_bound(exact) * abs(exact.energies).max()
    np.testing.assert_allclose(W.data, exact.energy_density()[stored(W)], rtol=0, atol=allowed)


@pytest.mark.parametrize("kind", KINDS)
def test_eigenpairs(kind, method):
    result, exact, _ = solved(kind, method)
    e, H, S = exact.energies[0], dense(system(kind)[0]), exact.S[0]
    found, V = result.eigenpairs, result.gather(result.eigenpairs.vectors)
    near = np.sqrt(TOL) * exact.half_width
    expected = np.sort(e[np.argsort(abs(e - result.mu))[:5]])
    np.testing.assert_allclose(found.energies, expected, rtol=0, atol=near)
    np.testing.assert_allclose(V.conj().T @ S @ V, np.eye(5), atol=np.sqrt(TOL))
    residuals = np.linalg.norm(H @ V - S @ V * found.energies, axis=0)
    np.testing.assert_allclose(found.residuals, residuals, rtol=1e-6, atol=1e-14)
    assert residuals.max() < 10 * near
    assert V.dtype == H.dtype


@pytest.mark.parametrize("kind", KINDS)
def test_density_of_states(kind, method):
    result, exact, _ = solved(kind, method)
    edges, values = result.dos
    assert (values >= 0).all()
    below = np.cumsum(values * np.diff(edges))
    assert below[-1] == pytest.approx(exact.capacity, rel=1e-6)
    # Far from mu a method may blur the levels, by a bin's width at most.
    widths = np.diff(edges)
    fewest, most = (2 * np.searchsorted(exact.energies[0], edges[1:] + s * widths) for s in (-1, 1))
    assert (below >= fewest - 1).all() and (below <= most + 1).all()


@pytest.mark.parametrize("kind", kinds("real", "complex overlap"))
def test_pattern(kind, method):
    H, S = system(kind)
    n, exact = H.shape[0], solved(kind, method)[1]
    row, column = np.array([[0, 0, 3, n // 2, n - 1], [0, n - 1, 40, n // 2 - 9, 1]])
    pattern = sparse.csr_matrix(([1.0, 0.0, -1.0, 2.0, 1.0], (row, column)), shape=(n, n))
    options = {"filling": 0.4, "tol": TOL, "method": method}
    result = check_promise(H, S, exact=exact, pattern=pattern, energy_density=True, **options)
    for part in (result.density, result.energy_density):
        np.testing.assert_array_equal(stored(result.gather(part)), (row, column))


@pytest.mark.parametrize(
    ("kind", "kT", "filled"),
    [
        ("real", 1e-7, {"electrons": 301}),
        ("real", 1e-3, {"mu": 1.7}),
        ("overlap", 0.02, {"filling": 0.3}),
        ("complex", 0.3, {"filling": 0.9}),
        ("real", 4.0, {"filling": 0.05}),
    ],
)
@slow_in_parallel
def test_temperature(kind, kT, filled, method):
    H, S = system(kind)
    exact = Exact(H, S, kT=kT, **filled)
    options = {"kT": kT, "tol": TOL, "method": method, **filled}
    result = check_promise(H, S, exact=exact, energy_density=True, **options)
    assert result.free_energy == result.band_energy - kT * result.entropy
    assert result.entropy == pytest.approx(exact.entropy, rel=1e-3)
    W, allowed = result.gather(result.energy_density), 5 * entry_bound(exact)
    np.testing.assert_allclose(W.data, exact.energy_density()[stored(W)], rtol=0, atol=allowed)


@pytest.mark.parametrize("kT", [0, 0.01])
@slow_in_parallel
def test_spin_channels_share_the_fermi_level(kT, method):
    H, S = system("overlap")
    spins, unit = [H - 0.2 * S, H + 0.2 * S], sparse.identity(N)
    options = {"electrons": 301, "spin_degeneracy": 1, "kT": kT, "tol": TOL, "method": method}
    exact = Exact(spins, S, **options)
    result = check_promise(spins, S, exact=exact, observables={"m": [S, -S], "n": unit}, **options)
    up, down = exact.occupations.sum(axis=1)
    assert up > down + 10
    assert [c.electrons for c in result.channels] == pytest.approx([up, down], abs=1e-4)
    assert result.observables["m"] == pytest.approx(up - down, abs=1e-4)
    rho, total = result.gather(result.density), exact.density(0) + exact.density(1)
    assert result.observables["n"] == pytest.approx(total.trace(), abs=1e-4)
    np.testing.assert_allclose(rho.data, total[stored(rho)], rtol=0, atol=entry_bound(exact))
    assert result.gather(result.populations).sum() == pytest.approx(301)


@quick_on(3)
def test_weighted_k_points_give_the_supercell(method):
    """Four cells in a ring have k = 0, pi and +-pi/2, of which the last two are alike."""
    n = 150
    cell, onward = chain(n, 0.5), sparse.csr_matrix(([-1.0], ([n - 1], [0])), shape=(n, n))
    step = sparse.eye(4, k=1) + sparse.eye(4, k=-3)
    ring = sparse.kron(sparse.eye(4), cell) + sparse.kron(step, onward + 0 * cell)
    ring += sparse.kron(step.T, onward.T)
    H = [cell + phase * onward + np.conj(phase) * onward.T for phase in (1, 1j, -1)]
    options = {"weights": [0.25, 0.5, 0.25], "electrons": 130.5, "tol": TOL, "method": method}
    result = check_promise(H, states=2, **options)
    expected = Exact(ring, electrons=522).band_energy / 4
    assert result.band_energy == pytest.approx(expected, abs=TOL * 4 * n)
    for A, channel in zip(H, result.channels, strict=True):
        e = np.linalg.eigvalsh(dense(A))
        nearest = np.sort(e[np.argsort(abs(e - result.mu))[:2]])
        np.testing.assert_allclose(channel.eigenpairs.energies, nearest, atol=2e-5)
    with pytest.raises(ValueError, match="each channel"):
        _ = result.eigenpairs


@pytest.mark.parametrize("count", [pytest.param(1, marks=pytest.mark.slow), 2, 3])
@slow_in_parallel
def test_kramers_pairs(count, method):
    """With spin-orbit coupling each level is double, and `states` may cut through a pair."""
    n, rng = 150, np.random.default_rng(0)
    H = sparse.kron(chain(n, 0.5), np.eye(2))
    for pauli in ([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]):
        hop = sparse.diags([0.2 * rng.random(n - 1), 0.1 * rng.random(n - 2)], [1, 2])
        H = H + sparse.kron(1j * (hop - hop.T), np.array(pauli))
    options = {"electrons": 131, "spin_degeneracy": 1, "tol": TOL, "method": method}
    result = check_promise(H, states=count, **options)
    V = result.gather(result.eigenpairs.vectors)
    np.testing.assert_allclose(V.conj().T @ V, np.eye(count), atol=1e-5)
    assert result.eigenpairs.residuals.max() < 2e-4
    assert np.sum(abs(result.eigenpairs.energies - result.mu) < 2e-5) == min(count, 2)


@quick_on(2)
def test_basis_of_unequal_norms(method):
    H, S = system("overlap")
    D = sparse.diags(10 ** np.random.default_rng(0).uniform(-6, 6, N))
    result = parerg.solve(D @ H @ D, D @ S @ D, filling=0.4, tol=TOL, states=2, method=method)
    exact = solved("overlap", method)[1]
    assert result.band_energy == pytest.approx(exact.band_energy, abs=TOL * 4 * N)
    rho, V = D @ result.gather(result.density) @ D, D @ result.gather(result.eigenpairs.vectors)
    np.testing.assert_allclose(rho.data, exact.density()[stored(rho)], atol=entry_bound(exact))
    np.testing.assert_allclose(H @ V, S @ V * result.eigenpairs.energies, atol=2e-4)


def atoms(x):
    """H and S of a chain of atoms at `x`, with hoppings to second neighbours."""
    near = [np.exp(-2 * (x[k:] - x[:-k] - 1)) for k in (1, 2)]
    bonds = sparse.diags(near, [1, 2]) + sparse.diags(near, [-1, -2])
    return sparse.csr_matrix(-bonds), sparse.csr_matrix(sparse.identity(len(x)) + 0.1 * bonds)


@pytest.mark.parametrize("kT", [0, pytest.param(0.05, marks=pytest.mark.slow)])
@slow_in_parallel
def test_forces_against_finite_differences(kT, method):
    """dF = Tr(rho dH) - Tr(W dS), against the solver's own free energy and LAPACK's."""
    rng = np.random.default_rng(1)
    x, move, h = np.arange(N) + 0.05 * rng.normal(size=N), rng.normal(size=N), 1e-4
    options = {"filling": 0.4, "kT": kT, "tol": 1e-12, "method": method}
    result = parerg.solve(*atoms(x), energy_density=True, **options)
    ahead, behind = atoms(x + h * move), atoms(x - h * move)
    dH, dS = ((a - b) / (2 * h) for a, b in zip(ahead, behind, strict=True))
    slope = result.derivative(dH, dS)
    assert abs(slope - result.derivative(dH)) > 0.01
    for solver in (Exact, parerg.solve):
        energies = [solver(*matrices, **options).free_energy for matrices in (ahead, behind)]
        assert slope == pytest.approx(-np.diff(energies)[0] / (2 * h), abs=1e-4)


@slow_in_parallel
def test_reuse_never_changes_the_answer(method):
    H, S = system("overlap")
    other, shuffle = system("overlap", seed=5), np.random.default_rng(0).permutation(N)
    steps = [
        (H, S, 0.4),
        (H + 0.01 * other[0], S, 0.4),
        (5 * H, S, 0.1),
        (H, other[1], 0.4),
        (H[shuffle][:, shuffle], None, 0.4),
        (*system("complex"), 0.4),
        (H[:77, :77], None, 0.5),
    ]
    with parerg.Reuse() as reuse:
        for A, B, filling in steps:
            check_promise(A, B, filling=filling, method=method, reuse=reuse)
    assert not reuse

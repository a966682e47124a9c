"""Each step of the paper against its formula on dense arrays."""

import numpy as np
import pytest
from scipy import integrate, linalg
from scipy.special import expit

from parerg.errors import AccuracyError
from parerg.methods.contract import Channel, Monitor
from parerg.methods.paper.blocking import Blocking, orthonormalise, project
from parerg.methods.paper.density import sampled_product
from parerg.methods.paper.direct import HAS_MUMPS
from parerg.methods.paper.foe import Expansion, bounds, neighbourhood, order_estimate
from parerg.methods.paper.overlap import loewdin
from parerg.methods.paper.progress import Progress
from parerg.methods.paper.telescope import Term, telescope
from tests.methods.paper.helpers import (
    fermi_matrix,
    function_of,
    noise,
    spread,
    whole,
    window,
    wire,
)
from tests.reference import chain, distribute, random_overlap

pytestmark = pytest.mark.collective
N, MU, BETA = 70, 1.7, 6.0
needs_mumps = pytest.mark.skipif(not HAS_MUMPS, reason="this PETSc has no MUMPS")
ROUTES = pytest.mark.parametrize(
    "direct", [False, pytest.param(True, marks=needs_mumps)], ids=["Hotelling", "direct"]
)


@pytest.fixture
def progress(comm):
    return Progress(Monitor(), comm)


def series_term(beta, before=None, order=150, centre=2.0, half_width=3.0):
    return Term(centre, half_width, beta, before, order, np.zeros((order + 1, 2)))


def exact_term(energies, beta, before):
    traces = np.column_stack([np.ones(len(energies)), energies])
    return Term(0.0, 2.0, beta, before, 0, traces, energies=energies)


def chosen_columns(H, count):
    G = window(H, MU, BETA)
    return G[:, np.sort(linalg.qr(G, mode="r", pivoting=True)[1][:count])]


def blocking(H, U, mu, comm):
    K, basis = spread(H - mu * np.eye(len(H)), comm), spread(U, comm)
    return Blocking(K, basis, project(K, basis, 0.0), 1e-13)


def self_energy(H, U, energy):
    rest = linalg.null_space(U.conj().T)
    V, block = rest.conj().T @ H @ U, rest.conj().T @ H @ rest
    return V.conj().T @ np.linalg.solve(energy * np.eye(len(block)) - block, V)


def test_lanczos_bounds_enclose_the_spectrum_closely(comm):
    H = wire(300)
    centre, half_width = bounds(spread(H, comm))
    ends = (np.linalg.eigvalsh(H)[[0, -1]] - centre) / half_width
    assert -1 <= ends[0] < -0.97 and 0.97 < ends[1] <= 1


def test_coefficients_are_the_papers_integrals():
    found, mu_s, beta_s = series_term(BETA).delta(MU), (MU - 2) / 3, 3 * BETA
    for k in (0, 1, 2, 7, 30):
        integral = integrate.quad(
            lambda angle: expit(beta_s * (mu_s - np.cos(angle))), 0, np.pi, weight="cos", wvar=k
        )[0]
        assert found[k] == pytest.approx((2 - (k == 0)) / np.pi * integral, abs=1e-9)


@pytest.mark.parametrize("beta_s", [10, 100])
@pytest.mark.parametrize("digits", [4, 8])
def test_the_order_estimate_leaves_coefficients_of_the_size_it_names(beta_s, digits):
    order = order_estimate(beta_s, digits)
    tail = abs(series_term(beta_s / 3, order=2 * order).delta(2.0)[order + 1 :]).max()
    assert 10.0 ** -(digits + 1) < tail < 10.0 ** -(digits - 2)


def test_series_give_rho_delta_and_g(comm, progress):
    H, term = wire(N), series_term(BETA, BETA / 3)
    expansion = Expansion(spread((H - 2 * np.eye(N)) / 3, comm), term.order, 1e-14)
    delta = fermi_matrix(H, MU, BETA) - fermi_matrix(H, MU, BETA / 3)
    slope = (fermi_matrix(H, MU + 1e-5, BETA) - fermi_matrix(H, MU - 1e-5, BETA)) / 2e-5
    for series, expected in [(term.delta(MU), delta), (BETA * term.pseudo_projector(MU), slope)]:
        np.testing.assert_allclose(
            whole(expansion.series(series, "", progress)), expected, atol=1e-8
        )
    traces = term.delta(MU) @ expansion.moments(spread(H, comm), progress)
    np.testing.assert_allclose(traces, [np.trace(delta).real, np.vdot(delta, H).real], atol=1e-9)


@pytest.mark.parametrize(("radius", "drop"), [(3, 0.0), (None, 0.05)])
def test_truncation_of_the_recursion(comm, progress, radius, drop):
    H = chain(N, 0.5)
    H_s = (H.toarray() - 2 * np.eye(N)) / 2.3
    distance = abs(np.subtract.outer(np.arange(N), np.arange(N)))
    T = [np.eye(N), H_s * (abs(H_s) >= drop * abs(H_s).max())]
    for _ in range(5):
        full = (2 * H_s @ T[-1] - T[-2]) * (distance <= (radius or N))
        T.append(full * (abs(full) >= drop * abs(full).max()))
    rows = distribute(H, comm)
    mask = radius and neighbourhood(Channel(rows, None, rows, 1.0), radius)
    found = Expansion(spread(H_s, comm), 6, drop, mask).series(np.eye(7)[6], "", progress)
    np.testing.assert_allclose(whole(found), T[6], atol=1e-13)
    assert np.count_nonzero(T[6]) < (distance <= 6).sum()


def test_a_recursion_outside_its_interval_is_stopped(comm, progress):
    with pytest.raises(AccuracyError, match="diverges"):
        Expansion(spread(wire(N), comm), 50, 0.0).series(np.ones(51), "", progress)


def test_the_telescoping_sum_fills_the_lowest_levels():
    energies = np.sort(np.random.default_rng(0).uniform(-2, 2, 50))
    betas = [None, 5.0, 50.0, None]
    terms = [exact_term(energies, betas[n + 1], betas[n]) for n in range(3)]
    total = telescope(terms, 20.25, None)
    np.testing.assert_allclose(sum(total.deltas), np.clip(20.25 - np.arange(50), 0, 1), atol=1e-12)
    assert total.mu == pytest.approx(energies[20])


def test_the_blocking_has_a_fixed_point():
    """Rescaled by q, each level repeats the one before, and Tr(Delta_n A) falls to zero."""
    q, betas = 4.0, 5.0 * 4.0 ** np.arange(5)
    terms = [series_term(q * beta, beta, centre=MU, half_width=4 / beta) for beta in betas]
    for term in terms[1:]:
        np.testing.assert_allclose(term.delta(MU), terms[0].delta(MU), atol=1e-13)

    # With a constant density of states, Sommerfeld's integral gives Tr(Delta_n (H - mu)).
    energies, step = np.linspace(-8, 8, 200001, retstep=True)
    for beta in betas:
        term = exact_term(energies, q * beta, beta)
        found = step * term.delta(0.0) @ term.traces[:, 1]
        assert found == pytest.approx(-(np.pi**2) / 6 * (1 - q**-2) / beta**2, rel=1e-6)


@pytest.mark.parametrize("count", [20, 45])
def test_the_basis_and_the_projected_hamiltonian(comm, progress, count):
    H = wire(N)
    C = chosen_columns(H, count)
    left, singular, right = np.linalg.svd(C, full_matrices=False)
    expected = left @ right  # C (C* C)^(-1/2)
    U = orthonormalise(spread(C, comm), singular[-1] / singular[0], 1e-10, progress)
    np.testing.assert_allclose(whole(U), expected, atol=1e-7)
    np.testing.assert_allclose(whole(U.adjoint() @ U), np.eye(count), atol=1e-10)
    found = whole(project(spread(H, comm), U, 1e-12))
    np.testing.assert_allclose(found, expected.conj().T @ H @ expected, atol=1e-7)


@ROUTES
@pytest.mark.parametrize("mu", [MU, 0.0])
def test_feshbach_self_energy(comm, progress, mu, direct):
    H = wire(N) - (MU - mu) * np.eye(N)
    U = np.linalg.qr(chosen_columns(wire(N), 20))[0]
    found, detuning = blocking(H, U, mu, comm).feshbach(BETA, progress, direct)
    assert detuning == 0
    np.testing.assert_allclose(whole(found), self_energy(H, U, mu), atol=1e-9)


@ROUTES
def test_feshbach_keeps_a_level_at_mu_exactly(comm, progress, direct):
    H = wire(N)
    mu = np.linalg.eigvalsh(H)[30]
    split = blocking(H, np.linalg.qr(noise(N, 12, 3))[0], mu, comm)
    effective = whole(split.inside + split.feshbach(BETA, progress, direct)[0])
    assert abs(np.linalg.eigvalsh(effective)).min() < 1e-10
    assert abs(np.linalg.eigvalsh(whole(split.inside))).min() > 1e-4


@ROUTES
def test_a_singular_q_block_moves_the_energy(comm, progress, direct):
    H, U = chain(10).toarray(), np.eye(10)[:, :3]  # the other seven sites have a level at 2
    found, detuning = blocking(H, U, 2.0, comm).feshbach(BETA, progress, direct)
    assert 0 < abs(detuning) < 1 / BETA
    np.testing.assert_allclose(whole(found), self_energy(H, U, 2.0 + detuning), atol=1e-9)


def test_mean_field_self_energy(comm):
    H = wire(N)
    U = np.linalg.qr(chosen_columns(H, 20))[0]
    Q = np.eye(N) - U @ U.conj().T
    found = whole(blocking(H, U, MU, comm).mean_field(MU, 2.0))
    np.testing.assert_allclose(found, U.conj().T @ H @ Q @ H @ U / MU, atol=1e-12)


def test_loewdin_transformation(comm, progress):
    H, S = wire(N), random_overlap(N).toarray()
    Z = function_of(S, lambda s: s**-0.5)
    found = loewdin(spread(H, comm), spread(S, comm), 1e-12, progress)
    np.testing.assert_allclose(whole(found[0]), Z @ H @ Z, atol=1e-10)
    np.testing.assert_allclose(whole(found[1]), Z, atol=1e-10)


@pytest.mark.parametrize("dense", [False, True])
def test_sampled_product(comm, dense):
    a, b = (np.triu(np.tril(noise(300, 200, seed), 9), -9) for seed in (0, 1))
    wanted = spread(1.0 * (np.random.default_rng(0).random((300, 300)) < 0.05), comm)
    found = sampled_product(spread(a, comm), spread(b, comm, dense), wanted)
    row, column = wanted.local.nonzero()
    np.testing.assert_allclose(found, (a @ b.conj().T)[wanted.start + row, column], atol=1e-12)

"""Eigenpairs inside the spectrum, against LAPACK and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import parerg
from parerg.greens import eigenpairs
from parerg.greens.eigenpairs import between, nearest
from parerg.greens.factor import Factor
from parerg.greens.pencils import Pencils
from parerg.parallel.comm import joined
from parerg.parallel.teams import Teams
from tests.reference import chain, dense, distribute, random_hermitian, random_overlap

TOL = 1e-8


def bonds(hoppings):
    return sparse.diags([hoppings, np.conj(hoppings)], [1, -1], format="csr")


def zigzag(k, rows=80):
    """A ribbon of graphene. Near k = 1/2 it has two edge states in a wide gap between two crowded
    bands, and at 1/2 each of those bands is one eigenvalue."""
    return bonds(np.resize([1 + np.exp(2j * np.pi * k), 1], 2 * rows - 1))


def unequal_norms():
    D = sparse.diags(10 ** np.random.default_rng(0).uniform(-4, 4, 90))
    return tuple(D @ A @ D for A in (random_hermitian(90, dtype=complex), random_overlap(90)))


# H, S, the energy, and the number of states
CASES = {
    "metal": (chain(150, 0.5), None, 1.3, 6),
    "overlap": (*unequal_norms(), 0.1, 5),
    "edge states": (zigzag(0.475), None, 0.0, 8),
    "flat bands": (zigzag(0.5), None, 0.0, 30),
    "band edge": (bonds(np.resize([1, 0.5], 399)), None, 0.1, 3),
    "more copies than a block": (sparse.kron(sparse.eye(24), chain(5)), None, 2.2, 28),
    "far above": (chain(60), None, 1e12, 3),
    "all states": (chain(4), None, 0.0, 4),
    "one eigenvalue": (3.0 * sparse.eye(20), None, 3.0, 2),
    "tiny units, far origin": (
        1e-90 * (chain(80, 0.5) + 1e6 * sparse.eye(80)),
        None,
        1.000002e-84,
        4,
    ),
}


def pencil_of(H, S, comm):
    rows = [None if A is None else distribute(sparse.csr_matrix(A), comm) for A in (H, S)]
    return Pencils(Teams(comm)).of(*rows, TOL)


def assert_pairs(pairs, H, S, comm, error):
    V, H = joined(comm, np.ascontiguousarray(pairs.vectors)), dense(H)
    S = np.eye(len(H)) if S is None else dense(S)
    assert_allclose(V.conj().T @ S @ V, np.eye(V.shape[1]), atol=1e-10)
    residuals = (H @ V - S @ V * pairs.energies) / np.sqrt(S.diagonal())[:, None]
    assert abs(residuals).max() <= error


def check_nearest(name, comm, **options):
    H, S, energy, wanted = CASES[name]
    exact = linalg.eigvalsh(dense(H), None if S is None else dense(S))
    error = 1e-6 * np.ptp(exact) + 1e-14 * abs(exact).max()
    found = nearest(pencil_of(H, S, comm), energy, wanted, TOL, **options)
    chosen = np.arange(found.first, found.first + wanted)
    assert_allclose(found.pairs.energies, exact[chosen], atol=error, rtol=0)
    distances = abs(exact - np.clip(energy, exact[0], exact[-1]))
    assert distances[chosen].max() <= np.delete(distances, chosen).min(initial=np.inf) + error
    assert_pairs(found.pairs, H, S, comm, error)
    return found, exact


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.collective)
        if name in ("overlap", "edge states", "all states")
        else name
        for name in CASES
    ],
)
def test_the_nearest_states(name, comm):
    check_nearest(name, comm)


def test_of_two_states_that_are_equally_near_the_lower_is_taken(comm):
    found, _ = check_nearest("flat bands", comm)
    assert_allclose(found.pairs.energies, [-1] * 28 + [0] * 2, atol=1e-12)


def test_states_that_are_denser_than_the_tolerance_get_their_numbers(comm):
    n = 20_000
    found = nearest(pencil_of(chain(n), None, comm), 1.3, 2, 1e-4)
    exact = 2 - 2 * np.cos(np.pi * (found.first + np.array([1, 2])) / (n + 1))
    assert_allclose(found.pairs.energies, exact, atol=1e-8, rtol=0)
    assert exact[0] < 1.3 < exact[1]


def test_a_degenerate_set_is_found_whole(comm):
    found, _ = check_nearest("flat bands", comm, set_width=1e-7)
    assert np.sum(abs(found.around.energies + 1) < 1e-10) == 79


def test_a_start_from_similar_vectors_saves_solves(comm, monkeypatch):
    H, solves, solve = chain(600, 0.5), [], Factor.solve
    before = nearest(pencil_of(H, None, comm), 1.3, 8, TOL).pairs.vectors
    monkeypatch.setattr(Factor, "solve", lambda self, B: solves.append(1) or solve(self, B))
    pencil, counts = pencil_of(H + 1e-4 * chain(600, 1.0, seed=1), None, comm), []
    for start in (None, before):
        solves.clear()
        assert nearest(pencil, 1.3, 8, TOL, start=start).first is not None
        counts.append(len(solves))
    assert counts[1] < counts[0]


def test_the_counts_reveal_a_state_that_the_start_lacks(comm, monkeypatch):
    """Of two uncoupled chains, the first block of vectors lies on one alone."""
    H, noise = sparse.block_diag([chain(50, 0.5), chain(50, 0.5, seed=1)]), eigenpairs.Search._start
    monkeypatch.setattr(
        eigenpairs.Search,
        "_start",
        lambda self, *more: (
            noise(self, *more) * ((np.arange(100) < 50) | (len(self.shifts) > 1))[:, None]
        ),
    )
    monkeypatch.setitem(CASES, "two chains", (H, None, 1.3, 6))
    check_nearest("two chains", comm)


def test_an_inexact_factor_is_made_up_for(comm, monkeypatch):
    """Each solve gets an error that is above the residuals which are asked for."""
    H, solve, rng = chain(600, 0.5), Factor.solve, np.random.default_rng(0)
    monkeypatch.setattr(
        Factor, "solve", lambda self, B: solve(self, B) * (1 + 1e-7 * rng.normal(size=B.shape))
    )
    exact = linalg.eigvalsh(dense(H))
    low, high = exact[299:301].mean(), exact[303:305].mean()
    pairs = between(pencil_of(H, None, comm), low, high, 4, 1e-6)
    e, V = pairs.energies, pairs.vectors
    assert (np.linalg.norm(H @ V - V * e, axis=0) < 1e-6 * np.minimum(e - low, high - e)).all()


@pytest.mark.collective
@pytest.mark.parametrize(("name", "first", "count"), [("overlap", 40, 7), ("flat bands", 79, 2)])
def test_all_states_of_a_window(name, first, count, comm):
    H, S, *_ = CASES[name]
    exact, V = linalg.eigh(dense(H), None if S is None else dense(S))
    low, high = ((exact[at - 1] + exact[at]) / 2 for at in (first, first + count))
    pairs = between(pencil_of(H, S, comm), low, high, count, 1e-7)
    assert_allclose(pairs.energies, exact[first : first + count], atol=1e-11)
    outside = np.delete(V if S is None else S @ V, np.s_[first : first + count], axis=1)
    assert abs(outside.conj().T @ joined(comm, np.ascontiguousarray(pairs.vectors))).max() < 1e-7


def test_a_window_is_refused_if_it_lacks_a_counted_state(comm):
    assert between(pencil_of(zigzag(0.5), None, comm), -0.5, 0.5, 3, 1e-6) is None


def test_solve_gives_the_band_edges_beyond_states_in_the_gap():
    H = zigzag(0.475)
    result = parerg.solve(H, mu=0, states=8, method="poles")
    assert_allclose(result.eigenpairs.energies, linalg.eigvalsh(dense(H))[76:84], atol=1e-9)
    assert not result.warnings and result.eigenpairs.residuals.max() < 1e-6

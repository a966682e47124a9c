"""Chebyshev's recurrence on panels, against the eigenvectors of a dense matrix."""

import numpy as np
import pytest
from scipy import sparse

from parerg.linalg.chebyshev.recurrence import random_signs, recurrence
from parerg.parallel.comm import own_range
from tests.reference import distribute


@pytest.mark.collective
@pytest.mark.parametrize("engine", ["auto", "petsc"])
@pytest.mark.parametrize("phase_of_H", [1, 1j + 0.5])
@pytest.mark.parametrize("phase_of_X", [1, 2 - 1j])
@pytest.mark.parametrize("n", [2, 40])
def test_terms_are_the_polynomials_of_the_matrix(engine, phase_of_H, phase_of_X, n, comm):
    A = phase_of_H * sparse.random(n, n, 2 / n, random_state=1).toarray()
    H, X = A + A.conj().T, phase_of_X * np.random.default_rng(0).normal(size=(n, 127))
    energies, vectors = np.linalg.eigh(H)
    low, high = energies[0] - 0.1, energies[-1] + 0.3
    angles = np.arccos((2 * energies - low - high) / (high - low))
    exact = np.array([(vectors * np.cos(k * angles)) @ vectors.conj().T @ X for k in range(8)])
    mine, series = slice(*own_range(n, comm)), np.arange(8.0)
    steps = recurrence(distribute(H, comm), (low, high), engine)

    for single, error in (False, 1e-11), (True, 1e-4):
        terms = [term.copy() for term in steps.terms(X[mine], 7, single)]
        np.testing.assert_allclose(terms, exact[:, mine], atol=error)
    total = np.tensordot(series, exact, 1)
    np.testing.assert_allclose(steps.apply(series, X[mine]), total[mine], atol=1e-10)
    for order in (0, 6, 7):
        moments = [np.vdot(X, term).real for term in exact[: order + 1]]
        np.testing.assert_allclose(steps.moments(X[mine], order), moments, atol=1e-9)


def test_random_signs_do_not_depend_on_who_holds_the_rows():
    whole = random_signs(0, 500, 70, 3)
    assert np.array_equal(whole[123:200], random_signs(123, 77, 70, 3))
    assert set(whole.ravel()) == {-1, 1}
    assert abs(whole.T.astype(float) @ whole / 500 - np.eye(70)).max() < 0.25

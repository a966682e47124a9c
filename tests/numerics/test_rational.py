"""The sums of poles keep their error bounds, on points that they were not fitted to."""

import numpy as np
import pytest
from scipy.special import erfc, expit

from parerg.numerics.rational import peak
from parerg.numerics.rational_smearing import smeared_step
from parerg.numerics.rational_step import pole_count, step
from parerg.numerics.smearing import FERMI, GAUSSIAN


def points(least, depth):
    distances = np.exp(np.random.default_rng(0).uniform(np.log(least), np.log(1e3 * depth), 20000))
    return np.concatenate([distances, -distances[distances <= depth]])


@pytest.mark.parametrize("gap", [0.3, 1e-3, 1e-7])
@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
def test_the_step(gap, tol):
    near, x = 0.04 * np.sqrt(tol), points(gap, 1.0)
    found = step(gap, 1.0, near, tol)
    assert (abs(found(x) - (x < 0)) * (1 / near + abs(x) / tol)).max() <= 1.1
    assert (found.poles.imag > 0).all() and (np.diff(abs(found.poles)) <= 0).all()
    assert len(found.poles) - pole_count(gap, 1.0, near, tol) in (0, 1)


@pytest.mark.parametrize("depth", [3.0, 1e3, 1e5])
@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize(
    ("smearing", "f"), [(FERMI, lambda x: expit(-x)), (GAUSSIAN, lambda x: erfc(x) / 2)]
)
def test_smearings(smearing, f, depth, tol):
    near, far, x = 10 * tol, tol * depth, points(1e-2, depth)
    found = smeared_step(smearing, depth, near, far)
    assert (abs(found(x) - f(x)) * (1 / near + abs(x) / far)).max() <= 1.1


def test_the_peak_is_a_product_of_lorentzians():
    poles, x = np.array([0.1 + 1j, 3j, -0.5 + 10j]), np.linspace(-30, 30, 101)
    product = np.prod(abs(poles) ** 2 / abs(x[:, None] - poles) ** 2, axis=1)
    np.testing.assert_allclose(peak(poles)(x), product, atol=1e-14)

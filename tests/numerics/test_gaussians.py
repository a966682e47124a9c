"""One eigenvalue must be the same Gaussian, whichever way it is summed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from parerg.numerics.gaussians import Contour, broadened, from_moments, series_order

ENERGIES = np.random.default_rng(0).permutation(np.linspace(-2, 6, 801))


@pytest.mark.parametrize("width", [0.01, 0.3, 2.0, 50.0])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
@pytest.mark.parametrize("eigenvalue", [-1.0, 2.0, 3.217])
def test_one_eigenvalue(width, tolerance, eigenvalue):
    exact, height = norm.pdf(ENERGIES, eigenvalue, width), norm.pdf(0, 0, width)
    direct = broadened(np.array([eigenvalue]), np.ones(1), ENERGIES, width)
    assert_allclose(direct, exact, atol=1e-15 * height)

    orders = np.arange(series_order(3, width, tolerance) + 1)
    moments = np.cos(orders * np.arccos((eigenvalue - 2) / 3))
    found = from_moments(moments, (-1, 5), ENERGIES, width)
    assert abs(found - exact).max() <= tolerance * height

    contour = Contour.around(ENERGIES, width, tolerance)
    traces = 1 / (contour.z - eigenvalue)
    assert (abs(contour.summed(traces) - exact) <= contour.error(traces)).all()
    assert abs(contour.summed(traces) - exact).max() <= 2 * tolerance * height


def test_distant_energies_get_their_own_points():
    assert len(Contour.around(np.array([0.0, 1e6]), 1e-3, 1e-5).z) <= 30

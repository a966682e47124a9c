import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfcinv, i0

from parerg.numerics.chebyshev import fit
from parerg.numerics.kaiser import step


@pytest.mark.parametrize("beta", [12.0, 18.4, 29.0])
def test_step_is_the_integral_of_kaisers_window(beta):
    u = np.array([0.0, 0.013, 0.2, 0.55, 0.93])
    areas = [quad(lambda s: i0(beta * np.sqrt(1 - s * s)), 0, end, epsrel=1e-13)[0] for end in u]
    expected = np.array(areas) / (np.sinh(beta) / beta)
    assert abs(step(beta)(u) - expected).max() < 3e-14
    assert abs(step(beta).inverse(-expected[:4]) + u[:4]).max() < 1e-11
    assert step(beta)(np.array([-7.0, 1.0])) == pytest.approx([-1, 1], abs=1e-15)


def test_it_needs_far_fewer_terms_than_erf_with_the_same_window():
    ours = fit(lambda y: step(18.4)(y / 0.1), 1e-8)[0]
    theirs = fit(lambda y: erf(erfcinv(1e-8) * y / 0.1), 1e-8)[0]
    assert len(ours) < 0.65 * len(theirs)

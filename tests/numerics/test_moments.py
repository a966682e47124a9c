import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

from parerg.numerics.moments import ChebyshevMoments

LEVELS = np.r_[np.linspace(-0.9, -0.3, 40), np.full(25, 0.6)]
MEASURE = ChebyshevMoments(chebvander(LEVELS, 200).sum(axis=0))


def test_traces_of_smooth_functions():
    assert MEASURE.weights @ np.exp(3 * MEASURE.points) == pytest.approx(np.exp(3 * LEVELS).sum())


def test_the_count_rises_through_the_bands():
    assert (np.diff(MEASURE.cumulative) >= 0).all()
    counts = np.interp([-0.99, -0.6, 0.1, 0.9], MEASURE.points, MEASURE.cumulative)
    assert counts == pytest.approx([0, 20, 40, 65], abs=0.02)

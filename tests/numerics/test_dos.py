"""The histogram of a spectrum, against closed forms."""

import numpy as np
import pytest

from parerg.numerics.dos import Gap, density_of_states, gap_probes


@pytest.mark.parametrize("mu", [-5.0, 0.3, 2.0])
def test_chain(mu):
    n, energies = 10**6, np.linspace(-2, 2, 100001)
    edges, values = density_of_states(energies, 2 * n * np.arccos(-energies / 2) / np.pi, mu, 2)
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    assert values @ widths == pytest.approx(2 * n)
    inner = abs(middles) < 1.7
    exact = 2 * n / np.pi / np.sqrt(4 - middles[inner] ** 2)
    np.testing.assert_allclose(values[inner], exact, rtol=5e-3)
    assert widths.max() <= 4 / 64 * (1 + 1e-9)
    assert widths[abs(middles - np.clip(mu, -2, 2)).argmin()] < 1e-4
    assert len(values) < 200


def electrons_between(dos, low, high):
    below = np.r_[0, np.cumsum(dos.values * np.diff(dos.edges))]
    return np.diff(np.interp([low, high], dos.edges, below))[0]


def two_bands(n=5000):
    """The eigenvalues of a dimerised chain, with a gap from -0.37 to 0.37."""
    band = np.hypot(0.37, 2 * np.sin(np.pi * np.arange(n) / n))
    return np.sort(np.r_[-band, band])


@pytest.mark.parametrize("mu", [-1.0, 0.1])
def test_no_bin_reaches_into_a_gap(mu):
    eigenvalues = np.r_[two_bands(), 3.0, 4.0]
    steps = 2.0 * np.repeat(np.arange(len(eigenvalues) + 1), 2)[1:-1]
    dos = density_of_states(np.repeat(eigenvalues, 2), steps, mu, 2)
    assert electrons_between(dos, -0.36999, 0.36999) == 0
    assert electrons_between(dos, 2.1, 2.98) == electrons_between(dos, 3.02, 3.99) == 0
    assert electrons_between(dos, 2.9, 3.1) == pytest.approx(2)
    assert electrons_between(dos, -9, 9) == pytest.approx(steps[-1])


def test_a_smooth_estimate_is_emptied_between_homo_and_lumo():
    dos = density_of_states(np.array([-1.0, 1]), np.array([0, 200.0]), 0, 2, Gap(-0.01, 0.02, 98))
    assert electrons_between(dos, -0.00999, 0.01999) == 0
    assert electrons_between(dos, -9, 0) == pytest.approx(98)
    assert electrons_between(dos, 0, 9) == pytest.approx(102)


def test_a_valley_with_walls_is_probed_and_a_dirac_point_is_not():
    ends = np.array([-3.0, 3.0])
    probes = gap_probes(np.array([-3, 1, 1.5, 3]), np.array([0, 400, 405, 600.0]), ends, 8)
    assert len(probes) == 8 and 1 < probes[0] < 1.05 and 1.45 < probes[-1] < 1.5
    energies = np.linspace(-3, 3, 601)
    assert not len(gap_probes(energies, 9 + energies * abs(energies), ends, 8))

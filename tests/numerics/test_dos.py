"""The histogram of a chain's spectrum, against the closed form."""

import numpy as np
import pytest

from parerg.numerics.dos import density_of_states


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

"""Counts of eigenvalues and dN/dmu, against the closed form of a chain."""

import numpy as np
import pytest
from scipy import sparse

from parerg import InputError, Reuse
from parerg.driver.inputs import distributed
from parerg.library.counting import Counter, peak_poles

N = 400
WAVES = np.cos(np.pi * np.arange(1, N + 1) / (N + 1))


def chain(comm, onsite, hopping):
    return distributed(sparse.diags([hopping, onsite, hopping], [-1, 0, 1], (N, N)), "A", comm)


@pytest.mark.collective
@pytest.mark.parametrize("teams", [1, 2])
def test_counts_and_slopes_of_a_chain_with_an_overlap(comm, teams):
    counter = Counter(chain(comm, 0.0, -4.0), chain(comm, 4.0, 0.8), teams, Reuse())
    e = np.sort(-2 * WAVES / (1 + 0.4 * WAVES))
    energies = np.linspace(-3, 4, 15)  # At 0, the first pivot of the plain order vanishes.
    assert (counter.below(energies) == np.searchsorted(e, energies)).all()
    for mu, kT in (0.0, 1e-3), (0.7, 0.05):
        exact = (2 / kT / (2 + 2 * np.cosh(np.clip((e - mu) / kT, -99, 99)))).sum()
        allowed = 2e-6 * 2 / kT * (abs(e - mu) < 30 * kT).sum()  # the peak's error, for each state
        assert counter.slope(mu, kT, 2) == pytest.approx(exact, abs=allowed)
    assert 0 < counter.slope(-3.0, 1e-3, 2) < 1e-6


def test_an_indefinite_overlap_is_not_counted(comm):
    with pytest.raises(InputError, match="positive definite"):
        Counter(chain(comm, 0.0, -1.0), chain(comm, 1.0, 0.6), 1, Reuse())


def test_the_poles_of_the_slope_give_the_peak_of_the_fermi_function():
    poles, residues = peak_poles()
    x = np.linspace(-600, 600, 12001)
    peak = 2 * (residues / (x[:, None] - poles)).sum(axis=1).real
    assert abs(peak - 1 / (2 + 2 * np.cosh(x))).max() < 2e-6
    assert abs(peak[abs(x) > 100]).max() < 1e-10  # A million far states add next to nothing.

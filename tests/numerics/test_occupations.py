"""Fermi levels of discrete spectra, against closed forms."""

import numpy as np
import pytest

from parerg.numerics.occupations import entropy, fill, fill_warm

LEVELS, WEIGHTS = np.array([1.0, -1.0, 0.0, 1e-12]), np.array([2.0, 2.0, 1.0, 3.0])


@pytest.mark.parametrize(
    ("electrons", "occupation", "mu", "homo", "lumo"),
    [
        (0, [0, 0, 0, 0], -1, None, -1),
        (2, [0, 1, 0, 0], -0.5, -1, 0),
        (3, [0, 1, 0.25, 0.25], 0, 0, 0),
        (8, [1, 1, 1, 1], 1, 1, None),
    ],
)
def test_cold(electrons, occupation, mu, homo, lumo):
    found = fill(LEVELS, WEIGHTS, electrons, None, 1e-10)
    assert found.occupation.tolist() == occupation
    assert (found.mu, found.homo, found.lumo) == pytest.approx((mu, homo, lumo), abs=1e-11)


def test_a_level_at_a_given_mu_is_half_full():
    assert fill(LEVELS, WEIGHTS, None, 0.0, 1e-10).occupation.tolist() == [0, 1, 0.5, 0.5]


@pytest.mark.parametrize("kT", [1e-2, 1e-6])
def test_mu_in_a_wide_gap(kT):
    """Electrons 8 exp((mu - 1) / kT) balance holes 2 exp(-(1 + mu) / kT), though both underflow."""
    found = fill_warm(np.array([-1.0, 1.0]), np.array([2.0, 8.0]), 2, None, 1e-10, kT)
    assert found.mu == pytest.approx(-kT * np.log(2), rel=1e-6)


@pytest.mark.parametrize("kT", [1e-300, 1e-14, 1e-11, 1e-8, 1e-3, 1, 1e9])
@pytest.mark.parametrize("electrons", [0, 1e-6, 2, 3, 8 - 1e-6, 8])
def test_the_count_holds_at_any_temperature(electrons, kT):
    found = fill_warm(LEVELS + 100, WEIGHTS, electrons, None, 1e-10, kT)
    assert WEIGHTS @ found.occupation == pytest.approx(electrons, abs=1e-12)
    assert np.isfinite(found.mu)


def test_entropy():
    np.testing.assert_allclose(entropy(np.array([0, 0.5, 1])), [0, np.log(2), 0])


def test_a_shared_shell_is_one_level():
    filling = fill(np.array([0.0, 1 - 1e-12, 1 + 1e-12]), np.full(3, 2.0), 3, None, 1e-9)
    assert filling.homo == filling.lumo == filling.mu == 1

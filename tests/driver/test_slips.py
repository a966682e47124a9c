"""Slips in the matrices and options get a warning, and the correct call gets none."""

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.driver.job import prepare
from parerg.models.lattices import LATTICES
from tests.reference import chain, random_hermitian, random_overlap

pytestmark = pytest.mark.collective
H, DOWN, S = random_hermitian(12), random_hermitian(12, seed=3), random_overlap(12)
BONDS = sparse.diags([1.0, 1.0], [-1, 1], (12, 12))
UNIT, SHEET = sparse.identity(12), LATTICES["graphene"].cell()


def warnings(*matrices, **options):
    return prepare(*matrices, filling=0.5, **options).warnings


@pytest.mark.parametrize(
    ("matrices", "options", "advice"),
    [
        ([H, S], {}, "matrix 2 of the 2 looks like an overlap"),
        ([UNIT, H], {}, "matrix 1 of the 2 looks like an overlap"),
        ([H, DOWN, S], {"spin_degeneracy": 1}, "matrix 3 of the 3 looks like an overlap"),
        ([H, DOWN], {}, "give --spin-degeneracy 1"),
        ([H, DOWN, H], {}, "give --weights"),
        ([H, DOWN, H], {"weights": [0.33] * 3}, "more digits"),
        (0 * UNIT, {}, "H has no entries other than zeros"),
        ([H, 0 * H], {"spin_degeneracy": 1}, "H of channel 2 has no entries"),
        (SHEET, {"kmesh": 12}, "along b, although the cell is small and coupled that way"),
        (SHEET, {"kmesh": (1, 5)}, "such as 5x5x1"),
        (H, {"kT": 300}, "not in kelvin"),
        (1j * sparse.triu(BONDS) - 1j * sparse.tril(BONDS), {"kT": 4}, "about 3.88:"),
        ([np.eye(1), -np.eye(1)], {"kT": 3, "weights": [0.5, 0.5]}, "about 2:"),
    ],
)
def test_a_slip_gets_one_warning(matrices, options, advice):
    (warning,) = warnings(matrices, **options)
    assert advice in warning


@pytest.mark.parametrize(
    ("matrices", "overlap", "options"),
    [
        (H, S, {"kT": 0.1}),
        (SHEET, None, {"kmesh": (3, 2)}),
        (SHEET, None, {"kmesh": 1}),
        (LATTICES["chain"].cell(), None, {"kmesh": 12}),
        (BONDS, None, {"kT": 3.5}),
        (UNIT, None, {"kT": 1}),
        ([H, DOWN], S, {"spin_degeneracy": 1}),
        ([0.3 * BONDS + UNIT, 0.3 * BONDS - UNIT], None, {"spin_degeneracy": 1}),
        ([H, DOWN], None, {"weights": [1, 1]}),
        ([H, DOWN, H], None, {"weights": [0.333] * 3}),
    ],
)
def test_a_correct_call_gets_none(matrices, overlap, options):
    assert warnings(matrices, overlap, **options) == []


def test_kelvin_is_noticed_with_an_overlap_and_a_remote_zero():
    assert "not in kelvin" in warnings(H + 1e4 * S, S, kT=300)[0]


@pytest.mark.parametrize("n", [3, 5000])
@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("lowest", [1e-6, 1e-4, 1e-3])
def test_an_ill_conditioned_overlap_is_named_with_its_condition(lowest, phase, n):
    """Two functions are nearly the same. No norm is 1, which does not matter."""
    upper = np.r_[phase * (1 - lowest), 0, np.full(n - 3, 0.45)]
    norms = sparse.diags(np.random.default_rng(0).uniform(0.1, 10, n))
    overlap = sparse.diags([upper.conj(), np.ones(n), upper], [-1, 0, 1])
    found = warnings(chain(n), norms @ overlap @ norms)
    assert len(found) == (lowest < 1e-3)
    assert all(f"condition number at least {2 / lowest:.1e}" in warning for warning in found)


@pytest.mark.parametrize(
    ("weights", "g"),
    [
        ([0.333333] * 3, 2),
        ([0.1667, 0.1667, 0.6667], 2),
        (np.full(7, 1 / 7, np.float32), 2),
        ([0.3333] * 6, 1),
    ],
)
def test_rounded_weights_leave_an_insulator_one(weights, g):
    bands = [np.diag([-1.0 - k, 1.0 + k]) for k in range(len(weights))]
    result = parerg.solve(bands, electrons=2, weights=weights, spin_degeneracy=g)
    assert (result.homo, result.lumo) == pytest.approx((-1, 1))
    assert result.electrons == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("weights", [(0.5, 0.4), (0.25, 0.7), (0.501, 0.509)])
def test_other_weights_stay_as_they_are(weights):
    assert prepare([H, DOWN], filling=0.5, weights=weights).weights == [2 * w for w in weights]


def test_a_count_that_allows_for_the_rounding_still_fills_whole_bands():
    result = parerg.solve([np.diag([-1.0, 1])] * 3, electrons=1.9998, weights=[0.3333] * 3)
    assert (result.homo, result.lumo) == pytest.approx((-1, 1))

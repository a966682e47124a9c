"""Walls of any height, flat bands, and spectra that span many decades."""

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.greens import pencil
from tests.methods.folded import matrices as m
from tests.methods.turns import turns
from tests.reference import Exact, assert_promise, check_promise, random_overlap

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("height", turns([1e12, 1e15, 1e20, 1e30]))
@pytest.mark.parametrize(
    "options", [{"electrons": 250}, {"electrons": 251, "kT": 0.05}, {"mu": 0.3}]
)
@pytest.mark.parametrize("disorder", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_walls_of_any_height_only_remove_their_sites(height, options, disorder):
    """Their own effect, of order 1 / height, is far below the tolerance."""
    H, wall = m.lattice(18, 17, disorder=disorder), np.arange(306) % 23 == 5
    exact = Exact(H[~wall][:, ~wall], **options)
    result = parerg.solve(H + sparse.diags(height * wall), method="poles", **options)
    moved = options.get("mu", 0) * (result.electrons - exact.electrons)
    error = abs(result.band_energy - moved - exact.band_energy)
    assert result.converged and not result.warnings
    assert error <= result.error_estimate + 1e-10 <= 1e-8 * 612 * exact.half_width
    assert abs(result.mu - exact.mu) <= 1e-4 * exact.half_width + (exact.lumo - exact.homo) / 2


def test_core_states_whose_rounding_exceeds_the_tolerance_are_named():
    H, core = m.lattice(18, 17, disorder=1), np.arange(306) % 23 == 5
    result = parerg.solve(H - sparse.diags(1e11 * core), electrons=250, method="poles")
    band = np.linalg.eigvalsh(H[~core][:, ~core].toarray())[: 125 - core.sum()]
    exact = 2 * (band.sum() + (H.diagonal() - 1e11)[core].sum())
    assert abs(result.band_energy - exact) <= result.error_estimate
    assert "states far from the band" in result.warnings[0]


def lieb(cells):
    """A third of its states have the energy 0."""
    ring = sparse.eye(cells) + sparse.eye(cells, k=1) + sparse.eye(cells, k=1 - cells)
    bonds = sparse.hstack([sparse.kron(ring, np.eye(cells)), sparse.kron(np.eye(cells), ring)])
    H = -sparse.bmat([[None, bonds], [bonds.T, None]]).tocsr()
    H.eliminate_zeros()
    return H


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("options", turns([{"filling": 0.5}, {"filling": 0.4}, {"mu": 0.0}]))
def test_a_flat_band_is_filled_without_pivoting(options, overlap, route, monkeypatch):
    route("counts")
    monkeypatch.setattr(pencil, "pivoted", None)
    H, S = lieb(11), random_overlap(363) if overlap else None
    check_promise(H, S, method="poles", **options)


@pytest.mark.parametrize("split", turns([3e-8, 1e-6, -4e-6]))
def test_one_state_beside_a_flat_band_is_not_taken_for_one_of_its_own(split, route):
    route("counts")
    H = sparse.block_diag([lieb(11), [[split]]], format="csr")
    result = parerg.solve(H, filling=0.5, tol=1e-10, method="poles")
    assert_promise(result, Exact(H, filling=0.5))


def test_a_hot_chain_whose_hoppings_fall_through_all_decades():
    hoppings = 3.0 ** (-np.arange(69) / 2)
    H = sparse.diags([hoppings, hoppings], [-1, 1])
    check_promise(H, filling=0.7, kT=1.5, tol=1e-11, method="poles")

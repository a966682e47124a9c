"""Meshes of k-points against the sums over all their points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import parerg
from parerg.models.lattices import LATTICES
from parerg.numerics.kmesh import Mesh


@pytest.mark.parametrize(
    ("shift", "points"),
    [(None, 7), ((0.5, 0.5, 0), 6), ((0, -0.5, 0), 7), ((0, 0, 1.5), 7), ((0.25, 0, 0), 12)],
)
def test_time_reversal_is_used_only_where_the_mesh_has_it(shift, points):
    shape, R = (4, 3, 1), np.indices((9, 7, 3)).reshape(3, -1).T - 2
    k = (np.indices(shape).reshape(3, -1).T + np.array(shift or 0)) / shape
    mesh = Mesh.of(shape, True, shift)
    phases = mesh.phases(R, np.arange(len(mesh)))
    assert len(mesh) == points
    assert_allclose(phases, np.exp(2j * np.pi * mesh.points @ R.T), atol=1e-13)
    total = mesh.weights @ (phases.real if mesh.halved else phases)
    assert_allclose(total, np.exp(2j * np.pi * k @ R.T).mean(axis=0), atol=1e-14)


@pytest.mark.parametrize("method", [pytest.param("dense", marks=pytest.mark.collective), "poles"])
@pytest.mark.parametrize("shift", [(0.5, 0.5, 0), (0.25, 0, 0)])
def test_rho_in_real_space_on_a_shifted_mesh(shift, method):
    """The honeycomb's rho_AB(k) is -h(k) / |h(k)|, with both spins."""
    cell = LATTICES["graphene"].cell()
    found = parerg.solve(cell, electrons=2, kmesh=(2, 3, 1), kshift=shift, method=method)
    k = (np.indices((2, 3, 1)).reshape(3, -1).T + shift) / (2, 3, 1)
    h = -2.7 * (1 + np.exp(-2j * np.pi * k[:, 0]) + np.exp(-2j * np.pi * k[:, 1]))
    assert found.band_energy == pytest.approx(-2 * abs(h).mean(), rel=1e-7)
    rho, shifts = found.gather(found.density), found.density.shifts.tolist()
    for R in [0, 0, 0], [-1, 0, 0], [0, -1, 0]:
        expected = -(h / abs(h) * np.exp(-2j * np.pi * k @ R)).mean()
        assert rho[0, 2 * shifts.index(R) + 1] == pytest.approx(expected, abs=1e-5)

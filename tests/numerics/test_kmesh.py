"""Meshes of k-points against the sums over all their points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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

"""A basis with dependent functions gives the answer of the basis without them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import parerg
from parerg.linalg.eigen import HAS_SCALAPACK
from parerg.methods.dense import spectra
from parerg.models import Cell
from tests.reference import Exact, random_hermitian, random_overlap


@pytest.mark.collective
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_dependent_functions_of_any_norm_are_left_out(dtype, shared, monkeypatch, comm):
    if shared and not (HAS_SCALAPACK and comm.size > 1):
        pytest.skip("needs ScaLAPACK and several ranks")
    monkeypatch.setattr(spectra, "uses_scalapack", lambda problem: shared)
    H, S = random_hermitian(12, dtype=dtype).toarray(), random_overlap(12, dtype=dtype).toarray()
    B = np.hstack([np.eye(12), np.random.default_rng(0).normal(size=(12, 3))])
    B *= np.geomspace(1e-4, 1e3, 15)
    exact = Exact(H, S, electrons=9)
    asked = {"electrons": 9, "overlap_cutoff": 1e-6, "states": 2, "pattern": np.ones((15, 15))}
    result = parerg.solve(B.T @ H @ B, B.T @ S @ B, **asked)
    assert (result.method, result.warnings) == ("dense", [])
    assert abs(result.band_energy - exact.band_energy) <= result.error_estimate + 1e-13 < 1e-9
    assert_allclose(B @ result.gather(result.density) @ B.T, exact.density(), atol=1e-9)
    assert result.eigenpairs.residuals.max() < 1e-9
    assert result.homo == pytest.approx(exact.homo)


def test_the_cut_is_made_at_unit_diagonal():
    """S has the eigenvalues 0.1 and 1.9 there, for the odd and the even sum."""
    d = np.outer([1.3, 0.8], [1.3, 0.8])
    H, S = d * np.array([[-1, 0.5], [0.5, -1]]), d * np.array([[1, 0.9], [0.9, 1]])
    for cutoff, level in (0.0999, -1.5 / 0.1), (0.1001, -0.5 / 1.9):
        result = parerg.solve(H, S, electrons=2, overlap_cutoff=cutoff)
        assert result.band_energy == pytest.approx(2 * level)
    with pytest.raises(parerg.InputError, match="room for only 2 electrons"):
        parerg.solve(H, S, electrons=3, overlap_cutoff=0.2)
    with pytest.raises(parerg.InputError, match="poles has no overlap cut-off; use dense"):
        parerg.solve(H, S, electrons=2, overlap_cutoff=0.2, method="poles")


@pytest.mark.collective
def test_each_k_point_loses_its_own_directions():
    """S(k) = 1 + cos k vanishes at the zone's edge."""
    where = np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0]]), *np.zeros((2, 3), int)
    H, S = Cell(1, *where, np.array([-1.0, -1, -1])), Cell(1, *where, np.array([1, 0.5, 0.5]))
    result = parerg.solve(H, S, mu=100, kmesh=8, overlap_cutoff=0.01)
    cosine = np.cos(2 * np.pi * np.array([0, 1, 2, 3, 5, 6, 7]) / 8)
    assert result.electrons == pytest.approx(2 * 7 / 8)
    assert result.band_energy == pytest.approx(-2 * ((1 + 2 * cosine) / (1 + cosine)).sum() / 8)

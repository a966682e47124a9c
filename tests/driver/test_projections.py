"""Projections as observables, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parerg.driver.job import prepare
from parerg.driver.projections import NO_ATOMS, projected
from parerg.errors import InputError
from parerg.linalg.whole import whole
from parerg.models.geometry import Geometry
from tests.driver.test_mesh import crystal

WATER = Geometry(atom=np.array([0, 0, 1, 2]), species=("O", "H", "H"), positions=np.eye(3))


def matrices(n):
    rng = np.random.default_rng(0)
    H, S = rng.normal(size=(2, n, n))
    return H + H.T, np.eye(n) + 0.02 * (S + S.T)


def mulliken(members, S):
    P = np.diag(np.array(members, float))
    return (P @ S + S @ P) / 2


@pytest.mark.collective
def test_species_and_atoms_of_a_supercell():
    H, S = matrices(8)
    job = projected(prepare(H, S, mu=0), ["species", "a=1,3-4", {"b": [5]}], WATER)
    members = {
        "O": [1, 1, 0, 0, 1, 1, 0, 0],
        "H": [0, 0, 1, 1, 0, 0, 1, 1],
        "a": [1, 1, 0, 1, 1, 1, 0, 0],
        "b": [0, 0, 0, 0, 0, 0, 0, 1],
    }
    assert list(job.observables) == list(members) and NO_ATOMS not in job.warnings
    for name, (A,) in job.observables.items():
        assert_allclose(whole(A).toarray(), mulliken(members[name], S), atol=1e-15)
    assert_allclose(whole(job.S[0]).toarray(), S)


@pytest.mark.collective
def test_on_a_mesh_the_projection_has_the_phases_of_the_overlap():
    job = prepare(crystal(0, 4), crystal(2, 4, float, True), mu=0, kmesh=3)
    (A,), k = projected(job, "species", WATER).observables["H"], (0.2, 0.1, 0)
    expected = mulliken([0, 0, 1, 1], whole(job.S[0].at(k)).toarray())
    assert_allclose(whole(A.at(k)).toarray(), expected, atol=1e-15)


def test_spin_of_two_channels_and_of_spinors():
    H, _ = matrices(4)
    job = projected(prepare([H, -H], mu=0, spin_degeneracy=1), "spin")
    assert [whole(A).diagonal().sum() for A in job.observables["down"]] == [0, 4]
    spinors = Geometry(spin=np.array([1, -1]))
    (up,) = projected(prepare(H, mu=0), "spin", spinors).observables["up"]
    assert whole(up).diagonal().tolist() == [1, 0, 1, 0]


def test_without_atoms_the_numbers_count_orbitals():
    job = projected(prepare(matrices(4)[0], mu=0), "a=2")
    assert whole(job.observables["a"][0]).diagonal().tolist() == [0, 1, 0, 0]
    assert NO_ATOMS in job.warnings


@pytest.mark.parametrize(
    ("project", "geometry", "cause"),
    [
        ("species", None, "does not name the species"),
        ("spin", WATER, "needs two Hamiltonians"),
        ("a=4", WATER, "has atom 4, but there are 3"),
        ("a=0-2", WATER, "counted from 1"),
        ("a=3-1", WATER, "counted from 1"),
        ("a=1,", WATER, "counted from 1"),
        ("carbon", WATER, "species, spin, or a name"),
        ({"a": [3]}, WATER, "from 0 to 2"),
        ({"a": [0.5]}, WATER, "from 0 to 2"),
        ({"a": [[0], [1, 2]]}, WATER, "from 0 to 2"),
        (["species", "H=1"], WATER, "are called 'H'"),
        (3, WATER, "a dictionary"),
    ],
)
def test_refusals(project, geometry, cause):
    with pytest.raises(InputError, match=cause):
        projected(prepare(matrices(4)[0], mu=0), project, geometry)

"""Stacks, vectors, cells and sisl's objects as arguments of `parerg.solve`."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import parerg
from parerg.models import Cell
from tests.io.matrices.test_cells import sisl_model
from tests.reference import Exact, check_promise, random_hermitian, random_overlap

pytestmark = pytest.mark.collective
H = random_hermitian(9)


def test_a_stack_is_a_list_of_channels():
    Hs = [random_hermitian(5, seed, dtype=complex).toarray() for seed in range(3)]
    Ss = [random_overlap(5, seed).toarray() for seed in range(3)]
    options = {"electrons": 4, "weights": [0.25, 0.25, 0.5]}
    check_promise(np.array(Hs), np.array(Ss), exact=Exact(Hs, Ss, **options), **options)


def test_a_vector_is_a_diagonal_observable(comm):
    x = np.arange(9.0)
    forms = {"whole": x, "list": list(range(9)), "own": np.array_split(x, comm.size)[comm.rank]}
    forms["first"] = x if comm.rank == 0 else None
    found = parerg.solve(H, electrons=6, observables=forms).observables
    assert list(found.values()) == pytest.approx(
        [x @ Exact(H, electrons=6).density().diagonal()] * 4
    )
    with pytest.raises(parerg.InputError, match="has 8 values, but H has 9"):
        parerg.solve(H, electrons=6, observables={"x": x[1:]})


@pytest.mark.parametrize("form", ["whole", "shares", "first"])
def test_a_cell_is_taken_at_gamma_with_a_warning(form, comm):
    shift = [[0, 0, 0], [0, 0, 0], [1, 0, 0], [-1, 0, 0]]
    cell = Cell(2, *map(np.array, (shift, [0, 1, 1, 0], [1, 0, 0, 1], [-1, -1, -0.5, -0.5])))
    share, first = cell.select(slice(comm.rank, None, comm.size)), None if comm.rank else cell
    result = parerg.solve({"whole": cell, "shares": share, "first": first}[form], electrons=2)
    assert result.band_energy == pytest.approx(-3)
    assert ["Gamma alone" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize("spin", ["unpolarized", "polarized", "non-colinear", "spin-orbit"])
def test_a_sisl_hamiltonian_and_the_way_back(spin):
    with warnings.catch_warnings(action="ignore"):
        H = sisl_model(spin)
        result = parerg.solve(H, mu=0.1)
        DM, g = result.to_sisl(H), 2 if spin == "unpolarized" else 1
        energy = 0
        for one in [{"spin": 0}, {"spin": 1}] if spin == "polarized" else [{}]:
            e, V = linalg.eigh(H.Hk(format="array", **one), H.Sk(format="array"))
            energy += g * e[e < 0.1].sum()
            rho = g * V[:, e < 0.1] @ V[:, e < 0.1].conj().T
            home = DM.Dk(format="sc:array", **one)[:, : len(H)]
            if spin == "non-colinear":  # sisl's four components hold the Hermitian part of a block.
                rho = rho.reshape(2, 2, 2, 2)
                rho = ((rho + rho.transpose(0, 3, 2, 1).conj()) / 2).reshape(4, 4)
            assert_allclose(home, rho, atol=1e-12)
        assert_allclose(DM.Sk([0.3, 0, 0], format="array"), H.Sk([0.3, 0, 0], format="array"))
    assert (result.band_energy, result.units) == (pytest.approx(energy), "eV")


def test_an_orthogonal_sisl_hamiltonian_without_a_diagonal():
    with warnings.catch_warnings(action="ignore"):
        sisl = pytest.importorskip("sisl")
        H = sisl.Hamiltonian(sisl.geom.graphene())
        for atom in H.geometry:
            H[atom, H.geometry.close(atom, R=(0.1, 1.5))[1]] = -2.7
        result = parerg.solve(H, electrons=2)
        assert result.band_energy == pytest.approx(-16.2)
        assert result.to_sisl(H).tocsr().diagonal() == pytest.approx([1, 1])
        with pytest.raises(parerg.InputError, match="its own overlap"):
            parerg.solve(H, np.eye(2), electrons=2)

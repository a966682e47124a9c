"""sisl's complex and Nambu Hamiltonians, against LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import parerg
from parerg.io.sisl_objects import geometry_in

pytestmark = pytest.mark.filterwarnings("ignore")


def triangle(spin, orthogonal=True):
    """Three atoms with random complex couplings, and with a complex overlap if they have one."""
    sisl = pytest.importorskip("sisl")
    atoms = sisl.Geometry(np.eye(3), sisl.Atom(1), sisl.Lattice(10, nsc=[1, 1, 1]))
    H = sisl.Hamiltonian(atoms, spin=spin, dtype=complex, orthogonal=orthogonal)
    rng = np.random.default_rng(0)
    for i, j in np.ndindex(3, 3):
        values = rng.normal(size=(H.shape[2], 2)) @ [1, 1j]
        values[-1] = values[-1] if orthogonal else (i == j) + 0.1 * values[-1]
        H[i, j] = values
    return (H + H.transpose(conjugate=True, spin=True)) * 0.5


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("spin", ["unpolarized", "non-colinear", "spin-orbit"])
def test_to_sisl_keeps_imaginary_parts(spin, orthogonal):
    H = triangle(spin, orthogonal)
    energies, V = linalg.eigh(H.Hk(format="array"), H.Sk(format="array"))
    V, g = V[:, energies < 0.1], 2 if spin == "unpolarized" else 1
    DM = parerg.solve(H, mu=0.1).to_sisl(H)
    assert_allclose(DM.Dk(format="array"), g * V @ V.conj().T, atol=1e-12)
    assert_allclose(DM.Sk(format="array"), H.Sk(format="array"))
    assert geometry_in(H).species == ("H",) * 3


def test_a_nambu_hamiltonian_takes_mu_and_no_count():
    H = triangle("unpolarized").astype(float).transform(spin="nambu")
    for i in range(3):
        H[i, i, 8] = 0.3  # singlet pairing
    with pytest.raises(parerg.InputError, match="give mu=0"):
        parerg.solve(H, electrons=3)
    energies = np.linalg.eigvalsh(H.Hk(format="array"))
    result = parerg.solve(H, mu=0)
    assert result.band_energy == pytest.approx(energies[energies < 0].sum())
    with pytest.raises(parerg.InputError, match=r"use result\.density"):
        result.to_sisl(H)

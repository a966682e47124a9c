"""`result.derivative` and `result.gradient`, against finite differences of LAPACK's energies."""

import doctest

import numpy as np
import pytest
from scipy import sparse

import parerg
import parerg.result
from parerg.models import Cell
from tests.driver.test_mesh import crystal, unfolded
from tests.reference import Exact, chain, distribute, random_hermitian, random_overlap

pytestmark = pytest.mark.collective

N, STEP = 40, 1e-5


def slope(energy):
    return (energy(STEP) - energy(-STEP)) / (2 * STEP)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (float, {"electrons": 30}),
        (float, {"electrons": 31, "kT": 0.1, "method": "poles", "tol": 1e-12}),
        (complex, {"electrons": 31, "kT": 0.1}),
        (complex, {"mu": 0.3, "kT": 0.1}),
    ],
)
def test_with_an_overlap(dtype, options, comm):
    H, S = random_hermitian(N, 0, 3, dtype), random_overlap(N, 1, dtype)
    dH, dS = random_hermitian(N, 2, 3, complex), random_hermitian(N, 3, 2, dtype)

    def energy(h):
        exact = Exact(H + h * dH, S + h * dS, **options)
        return exact.free_energy - options.get("mu", 0) * exact.electrons

    result = parerg.solve(H, S, energy_density=True, **options)
    found = result.derivative(dH, dS)
    assert found == pytest.approx(slope(energy), abs=1e-5)
    assert abs(found - result.derivative(dH)) > 0.1
    on_one_rank = dS if comm.rank == comm.size - 1 else None
    assert result.derivative(distribute(dH, comm), on_one_rank) == pytest.approx(found, rel=1e-13)


def test_channels_take_one_matrix_or_one_each():
    H, dH = ([random_hermitian(N, seed) for seed in seeds] for seeds in ((0, 1), (2, 3)))
    S, dS = random_overlap(N), random_hermitian(N, 4, 2)
    options = {"weights": (0.25, 0.75), "electrons": 33, "kT": 0.05}

    def energy(h):
        moved = [A + h * dA for A, dA in zip(H, dH, strict=True)]
        return Exact(moved, S + h * dS, **options).free_energy

    result = parerg.solve(H, S, energy_density=True, **options)
    assert result.derivative(dH, dS) == pytest.approx(slope(energy), abs=1e-5)
    with pytest.raises(parerg.InputError, match="dH has 3 matrices, but H has 2"):
        result.derivative([*dH, dS])


@pytest.mark.parametrize("dtype", [float, complex])
def test_on_a_k_mesh(dtype):
    shape, cells = (3, 2, 2), 12
    H, S = crystal(0, 3, dtype), crystal(1, 3, dtype, overlap=True)
    dH, dS = crystal(2, 3, complex), crystal(3, 3, dtype)
    dS = dS.select(abs(dS.shift).sum(axis=1) <= 1)  # fewer shifts than rho has

    def energy(h):
        moved = (unfolded(A, shape) + h * unfolded(dA, shape) for A, dA in ((H, dH), (S, dS)))
        return Exact(*moved, electrons=2.5 * cells, kT=0.2).free_energy / cells

    result = parerg.solve(H, S, kmesh=shape, electrons=2.5, kT=0.2, energy_density=True)
    assert result.derivative(dH, dS) == pytest.approx(slope(energy), abs=1e-5)
    far = Cell(3, np.array([[0, 5, 0], [0, -5, 0]]), np.array([0, 1]), np.array([1, 0]), np.ones(2))
    with pytest.raises(parerg.InputError, match=r"\(1, 2\) to the cell at \(0, 5, 0\)"):
        result.derivative(far)


def test_an_entry_without_rho_is_refused_until_it_is_in_the_pattern():
    """The hopping to the third neighbour is zero, but its derivative is not."""
    H, dH = chain(N, 0.5), sparse.eye(N, k=3) + sparse.eye(N, k=-3)
    result = parerg.solve(H, electrons=N)
    with pytest.raises(parerg.InputError, match=r"at 74 of .* dH, such as \(1, 4\).*pattern="):
        result.derivative(dH)
    stored_zeros = sparse.csr_matrix(dH)
    stored_zeros.data[:] = 0
    assert result.derivative(stored_zeros) == 0
    expected = slope(lambda h: Exact(H + h * dH, electrons=N).band_energy)
    assert abs(expected) > 10
    for pattern in (dH, sparse.triu(dH)):
        found = parerg.solve(H, electrons=N, pattern=pattern).derivative(dH)
        assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((chain(N), chain(N)), "energy_density=True"),
        ((chain(N + 1),), "dH has 41 rows, but H has 40"),
        ((sparse.triu(chain(N)),), "dH is not Hermitian"),
        ((np.nan * chain(N),), "not a finite number"),
        ((None,), "dH is missing"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(parerg.InputError, match=message):
        parerg.solve(chain(N), electrons=N).derivative(*arguments)


def test_the_gradient_gives_every_atom_its_force():
    def matrices(x):
        """H and S of atoms on a line in a magnetic field, and their slopes as row i moves."""
        d = x[:, None] - x
        bonds = np.exp(-(d**2) + 0.3j * d) * (abs(np.subtract.outer(*[np.arange(len(x))] * 2)) == 1)
        slopes = (0.3j - 2 * d) * bonds
        return (-bonds, np.eye(len(x)) + 0.3 * bonds), (-slopes, 0.3 * slopes)

    x, options = np.arange(9) + 0.1 * np.sin(np.arange(9)), {"electrons": 7, "kT": 0.05}
    result = parerg.solve(*matrices(x)[0], energy_density=True, **options)
    expected = [
        slope(lambda h, move=move: Exact(*matrices(x + h * move)[0], **options).free_energy)
        for move in np.eye(len(x))
    ]
    np.testing.assert_allclose(result.gather(result.gradient(*matrices(x)[1])), expected, atol=1e-8)


def test_the_docstrings():
    assert doctest.testmod(parerg.result) == (0, 12)

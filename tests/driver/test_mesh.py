"""k-meshes, against LAPACK on the whole supercell that they unfold."""

import itertools
import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io

import parerg
from parerg.methods.dense import bloch, mesh
from parerg.models import Cell, Tiling, periodic_supercell
from tests.io.matrices.test_cells import sisl_model
from tests.reference import Exact, slow_in_parallel

pytestmark = pytest.mark.collective
SHIFTS = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, -1, 0), (0, 0, 1), (2, 0, -1)]
SHAPE = (3, 2, 2)


def crystal(seed, n=3, dtype=float, overlap=False):
    """Random Hermitian couplings. An overlap has unequal norms."""
    rng, blocks = np.random.default_rng(seed), {}
    for R in SHIFTS:
        A = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if dtype is complex else 0)
        A = (
            (0.02 * A + np.eye(n) * (not any(R))) * np.outer(*[1.7 ** np.arange(n)] * 2)
            if overlap
            else A
        )
        blocks[R], blocks[tuple(-np.array(R))] = (
            [(A + A.conj().T) / 2] * 2 if not any(R) else (A, A.conj().T)
        )
    entries = [(R, i, j, A[i, j]) for R, A in blocks.items() for i, j in np.ndindex(n, n)]
    return Cell(n, *map(np.array, zip(*entries, strict=True)))


def unfolded(cell, shape):
    """The periodic supercell, by loops."""
    n, A = cell.orbitals, np.zeros((cell.orbitals * np.prod(shape),) * 2, cell.value.dtype)
    for home, (R, i, j, value) in itertools.product(
        np.ndindex(shape), zip(*cell.parts, strict=True)
    ):
        there = np.ravel_multi_index(home + R, shape, mode="wrap")
        A[np.ravel_multi_index(home, shape) * n + i, there * n + j] += value
    return A


def check_blocks(result, part, whole, shape, atol):
    """Each stored entry of `part` is that of the supercell's first rows."""
    found, n = result.gather(part).tocoo(), result.n
    cells = np.ravel_multi_index(part.shifts[found.col // n].T, shape, mode="wrap")
    assert found.nnz > n**2
    assert_allclose(found.data, whole[found.row, cells * n + found.col % n], atol=atol, rtol=0)


@pytest.mark.parametrize(
    "method", ["auto", "poles", pytest.param("folded", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("dtype", "kT"), [(float, 0.0), (complex, 0.2)])
def test_two_spins_with_an_overlap(method, dtype, kT):
    H, S, A = (
        [crystal(0, 3, dtype), crystal(1, 3, dtype)],
        crystal(2, 3, dtype, True),
        crystal(3, 3, complex),
    )
    shared, cells = {"kT": kT, "spin_degeneracy": 1}, np.prod(SHAPE)
    whole = [unfolded(own, SHAPE) for own in H]
    exact = Exact(whole, unfolded(S, SHAPE), electrons=2.3 * cells, **shared)
    asked = {"observables": {"A": A, "x": np.arange(3.0)}, "energy_density": True}
    result = parerg.solve(H, S, electrons=2.3, kmesh=SHAPE, method=method, **shared, **asked)

    assert (result.n, result.warnings) == (3, [])
    assert result.electrons == pytest.approx(2.3, abs=1e-10)
    error = abs(result.band_energy - exact.band_energy / cells)
    assert error <= result.error_estimate + 1e-13 <= 1e-8 * 6 * exact.half_width
    assert result.free_energy == pytest.approx(exact.free_energy / cells, abs=1e-6)
    assert result.mu == pytest.approx(exact.mu, abs=1e-4 * exact.half_width)
    atol = 1e-11 if result.method == "dense" else 2e-5
    rho = exact.density(0) + exact.density(1)
    check_blocks(result, result.density, rho, SHAPE, atol)
    check_blocks(
        result, result.channels[1].energy_density, exact.energy_density(1), SHAPE, 10 * atol
    )
    assert result.observables["A"] == pytest.approx(
        np.vdot(unfolded(A, SHAPE), rho).real / cells, abs=50 * atol
    )
    assert result.observables["x"] == pytest.approx(
        np.arange(3) @ rho.diagonal()[:3].real, abs=5 * atol
    )
    assert_allclose(
        result.gather(result.populations), (rho @ exact.S[0]).diagonal()[:3].real, atol=10 * atol
    )
    assert np.iscomplexobj(result.density.local.data) == (dtype is complex)


def test_small_batches_a_sparse_table_and_vectors_found_twice(monkeypatch):
    monkeypatch.setattr(mesh, "BATCH", 200)
    monkeypatch.setattr(mesh, "KEPT_SHARE", 0)
    monkeypatch.setattr(bloch, "DENSE_TABLE", 2)
    H, S = crystal(0), crystal(2, overlap=True)
    exact = Exact(unfolded(H, (5, 1, 1)), unfolded(S, (5, 1, 1)), mu=0.1)
    result = parerg.solve(H, S, mu=0.1, kmesh=5, method="dense")
    assert result.band_energy == pytest.approx(exact.band_energy / 5, abs=1e-12)
    check_blocks(result, result.density, exact.density(), (5, 1, 1), 1e-12)


def test_a_cell_that_no_rank_can_hold_is_shared(monkeypatch):
    monkeypatch.setattr(mesh, "STACK_BYTES", 1e30)
    H = crystal(0, dtype=complex)
    exact = Exact(unfolded(H, (3, 1, 1)), filling=0.4)
    result = parerg.solve(H, filling=0.4, kmesh="3", method="dense")
    check_blocks(result, result.density, exact.density(), (3, 1, 1), 1e-12)


def test_a_supercell_folds_the_mesh(comm):
    H = crystal(0, dtype=complex)
    large = periodic_supercell(H, Tiling((2, 1, 3)), comm)
    result = parerg.solve(large, filling=0.4, kmesh=(2, 2, 1))
    exact = Exact(unfolded(H, (4, 2, 3)), filling=0.4)
    assert (result.n, result.band_energy) == (18, pytest.approx(exact.band_energy / 4, abs=1e-11))
    k = np.array([0.1, 0.2, 0.3])
    blocks = np.zeros((3, 3), complex)
    np.add.at(blocks, (H.row, H.column), H.value * np.exp(2j * np.pi * H.shift @ k))
    assert_allclose(result.gather(periodic_supercell(H, Tiling(), comm).at(k)).toarray(), blocks)


def test_the_command_on_a_ribbon_with_its_files_and_checkpoint(command, folder, cli):
    """The levels of a strip, periodic along a, are 2 - 2 cos k - 2 cos(pi m / (W + 1))."""
    args = [
        "solve",
        "--model",
        "square:2x3",
        "--periodic",
        "--open",
        "b",
        "--filling",
        0.5,
        "--json",
    ]
    args += ["--checkpoint", folder / "saved"]
    done = command(
        *args, "--kmesh", 4, "--density", folder / "rho.mtx", "--output", folder / "all.h5"
    )
    assert done.returncode == 0, done.stderr
    k, m = np.meshgrid(2 * np.pi * np.arange(8) / 8, np.pi * np.arange(1, 4) / 4)
    levels = np.sort(2 - 2 * np.cos(k) - 2 * np.cos(m), axis=None)
    assert json.loads(done.stdout)["band_energy"] == pytest.approx(2 * levels[:12].sum() / 4)
    rho = io.mmread(folder / "rho.mtx")
    assert (rho.shape, rho.diagonal().sum()) == ((6, 18), pytest.approx(6))
    assert "parerg-shifts: [[0, 0, 0], [-1, 0, 0], [1, 0, 0]]" in (folder / "rho.mtx").read_text()

    again = command("resume", folder / "saved", "--json", "--density", folder / "again.mtx")
    assert json.loads(again.stdout)["resumed"]
    assert (io.mmread(folder / "again.mtx") != rho).nnz == 0
    other = command(*args, "--kmesh", 5)
    assert (other.returncode, "kmesh is [4, 1, 1] there" in other.stderr) == (2, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--kmesh 4", "give --periodic"),
        ("--periodic --open b --kmesh 4x2", "b is open"),
        ("--periodic --kmesh 4x0", "not a size"),
        ("--periodic --kmesh 9999x9999x9999", "limited to"),
        ("--periodic --kmesh 4 --states 2", "use parerg bands"),
        ("--periodic --kmesh 4 --density rho.npz", "needs .mtx or .h5"),
        ("--periodic --kmesh 4 --method erg", "several Hamiltonians"),
    ],
)
def test_the_command_refuses(words, message, command):
    done = command("solve", "--model", "square:2x2", *words.split())
    assert (done.returncode, done.stderr.count(message)) == (2, 1), done.stderr


def test_what_python_refuses_and_warns_of():
    H = crystal(0)
    with pytest.raises(parerg.InputError, match="needs the couplings between cells"):
        parerg.solve(np.eye(3), electrons=1, kmesh=2)
    with pytest.raises(parerg.InputError, match="positive whole numbers"):
        parerg.solve(H, electrons=1, kmesh=(2, 2.5))
    with pytest.raises(parerg.InputError, match=r"not Hermitian.*cell at \(-?2, 0, -?1\)"):
        parerg.solve(H.select(H.shift[:, 0] < 2), electrons=1, kmesh=2)
    S = Cell(
        1,
        np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0]]),
        *np.zeros((2, 3), int),
        np.array([1, 0.6, 0.6]),
    )
    with pytest.raises(parerg.InputError, match="not positive definite"):  # at k = 1/2 alone
        parerg.solve(crystal(0, 1), S, electrons=1, kmesh=4)
    flat = parerg.solve(H.select(H.shift[:, 2] == 0), electrons=1, kmesh=(2, 2, 2))
    assert ["along c" in line for line in flat.warnings] == [True]


@slow_in_parallel
@pytest.mark.parametrize("spin", ["polarized", "spin-orbit"])
def test_sisl_gets_its_density_matrix_back(spin):
    with warnings.catch_warnings(action="ignore"):
        H = sisl_model(spin)
        result = parerg.solve(H, mu=0.1, kmesh=5)
        DM, energy = result.to_sisl(H), 0
        spins = [{"spin": 0}, {"spin": 1}] if spin == "polarized" else [{}]
        for k, one in itertools.product(np.arange(5) / 5, spins):
            Hk, Dk = (M([k, 0, 0], format="array", **one) for M in (H.Hk, DM.Dk))
            e = H.eigh([k, 0, 0], **one)
            energy += np.array([e[e < 0.1].sum(), np.vdot(Hk, Dk).real]) / 5
    assert_allclose(energy, result.band_energy, atol=1e-11)

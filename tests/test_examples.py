"""The examples and the manual's code, against LAPACK."""

import runpy

import numpy as np
import pytest
from scipy import linalg, sparse

from parerg.io.result import write_result
from tests.conftest import ROOT
from tests.manual import blocks
from tests.methods.turns import quick_on, turns
from tests.reference import PROMISING, Exact, assert_promise, slow_in_parallel
from tests.test_bands import assert_bands, bloch

pytestmark = pytest.mark.collective


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("method", turns(PROMISING))
def test_hubbard_ribbon(method, comm, capsys):
    code, length, U = example("hubbard_ribbon"), 36, 3.0
    moments, energy = code["main"](["--length", str(length), "--method", method])
    assert ("moments across" in capsys.readouterr().out) == (comm.rank == 0)
    assert moments[0] > 0.2
    np.testing.assert_allclose(moments, -moments[::-1], atol=1e-3)

    T = code["ribbon"](4, length)
    bonds = (T != 0).sum(axis=1).A1.reshape(length, 8)
    assert (bonds == [2, 3, 3, 3, 3, 3, 3, 2]).all()
    spins = 0.5 + np.outer([0.5, -0.5], np.tile(moments, length))
    H = [T + sparse.diags(U * other) for other in spins[::-1]]
    exact = Exact(H, filling=0.5, spin_degeneracy=1, kT=0.01)
    np.testing.assert_allclose([exact.density(k).diagonal() for k in (0, 1)], spins, atol=2e-4)
    assert energy == pytest.approx(exact.free_energy - U * spins[0] @ spins[1], abs=1e-4)


@pytest.mark.parametrize("method", turns(PROMISING))
def test_wannier_wire(method, comm):
    code = example("wannier_wire")
    results = code["main"](["--length", "50", "--disorder", "0.2", "3", "--method", method])
    spreads = []
    for disorder, result in zip((0.2, 3.0), results, strict=True):
        exact = Exact(code["wire"](50, 2, disorder, 0, comm), electrons=200)
        assert_promise(result, exact)
        nearest = np.sort(np.argsort(abs(exact.energies[0] - result.mu))[:8])
        spreads.append(code["participation"](result))
        expected = 1 / (exact.vectors[0][:, nearest] ** 4).sum(axis=0)
        np.testing.assert_allclose(spreads[-1], expected, rtol=0.05)
    assert spreads[0].mean() > 10 * spreads[1].mean()


@slow_in_parallel
def test_twisted_bilayer(folder, comm):
    """At 6 degrees, with 364 atoms."""
    code, picture = example("twisted_bilayer"), folder / "bilayer.png"
    bands, ldos = code["main"](["-m", "5", "--points", "2", "--picture", str(picture)])
    lattice, positions = code["atoms"](5)
    H = code["couplings"](lattice, positions)
    bonds = H.row[abs(H.value + 2.7) < 0.1]
    assert len(positions) == 364 and (np.bincount(bonds) == 3).all()

    mesh = [linalg.eigh(bloch(H, (i / 3, j / 3, 0))) for i, j in np.ndindex(3, 3)]
    levels = np.sort([energies for energies, _ in mesh], axis=None)
    near = 1e-4 * np.ptp(levels) / 2
    assert levels[9 * 182 - 1] - near <= bands.mu <= levels[9 * 182] + near
    assert_bands(bands, [linalg.eigvalsh(bloch(H, k)) for k in bands.k], near)
    shares = [abs(V) ** 2 @ (0.005 / np.pi / ((e - bands.mu) ** 2 + 0.005**2)) for e, V in mesh]
    np.testing.assert_allclose(ldos, 2 * np.mean(shares, axis=0), rtol=1e-6)
    assert comm.rank or picture.read_bytes().startswith(b"\x89PNG")


@slow_in_parallel
def test_silicon_vacancy():
    pytest.importorskip("ase")
    code = example("silicon_vacancy")
    unrelaxed, relaxed, potential, total = code["main"](["--cells", "1", "--steps", "30"])
    assert 0 < relaxed < unrelaxed
    assert potential > 0.1 and total < potential / 200

    atoms = code["bulk"]("Si", a=4 * code["BOND"] / np.sqrt(3), cubic=True)
    del atoms[0]  # Bonds keep their symmetric directions, at which some hoppings vanish.
    atoms.positions[0, 0] += 0.1
    atoms.calc = code["TightBinding"]()
    forces, stress, volume = atoms.get_forces(), atoms.get_stress(voigt=False), atoms.get_volume()
    rng, start, cell = np.random.default_rng(0), atoms.get_positions(), atoms.cell.array.copy()
    move, strain = rng.normal(size=start.shape), rng.normal(size=(3, 3))

    def energy(h):
        atoms.cell = cell + h * cell @ strain
        atoms.positions = start + h * (move + start @ strain)
        return atoms.get_potential_energy()

    expected = volume * (stress * strain).sum() - (forces * move).sum()
    assert (energy(1e-5) - energy(-1e-5)) / 2e-5 == pytest.approx(expected, rel=1e-6)


def run_page(name):
    """Run a page's Python blocks in order, and give their variables."""
    names = {}
    for block in blocks(f"docs/{name}", "python"):
        exec(block, names)
    return names


@quick_on(2)
def test_the_page_on_the_api(capsys, folder, monkeypatch):
    monkeypatch.chdir(folder)
    api = run_page("api.md")
    assert "level 0 has dimension 400" in capsys.readouterr().out
    assert api["up"] - api["down"] == pytest.approx(800 / np.pi * np.arcsin(0.05), abs=2)


@slow_in_parallel
def test_the_page_on_results(folder, monkeypatch):
    monkeypatch.chdir(folder)
    first, second = blocks("docs/results.md", "python")
    solved, read = {}, {}
    exec(first, solved)
    write_result("result.h5", solved["result"])
    exec(second, read)
    assert (read["rho"] != solved["rho"]).nnz == 0


@slow_in_parallel
def test_the_page_on_loops():
    page = run_page("loops.md")
    n, bonds, coulomb, charge = (page[name] for name in ("n", "bonds", "coulomb", "charge"))

    def stretched(d):
        near = np.exp(-d) * bonds
        return Exact(-near, sparse.identity(n) + 0.1 * near, electrons=n, kT=0.05).free_energy

    slope = (stretched(1e-5) - stretched(-1e-5)) / 2e-5
    assert page["tension"] == pytest.approx(slope / (n - 1), rel=1e-7)

    # At rest, each spring balances the pull of its bond.
    lengths = page["lengths"]
    t = 1 - lengths
    rho = Exact(sparse.diags([-t, -t], [1, -1]), electrons=n, kT=0.01).density()
    np.testing.assert_allclose(2 * rho.diagonal(1), 3 * (0.4 - lengths), atol=2e-3)
    assert lengths[::2].max() < lengths[1::2].min() - 0.1

    exact = Exact(page["H"] + sparse.diags(coulomb @ charge), electrons=n, kT=0.05)
    np.testing.assert_allclose(exact.density().diagonal() - 1, charge, atol=1e-5)
    bare = np.trace(page["H"] @ exact.density()) - 0.05 * exact.entropy
    assert page["total_energy"] == pytest.approx(bare + charge @ coulomb @ charge / 2, abs=1e-5)

    sheet, mu = page["sheet"], Exact(page["sheet"], filling=0.3, kT=0.1).mu
    grand = [
        -0.2 * np.logaddexp(0, (mu - linalg.eigvalsh(A.toarray())) / 0.1).sum()
        for A in (sheet, sheet[1:, 1:])
    ]
    assert page["formation"] == pytest.approx(grand[1] - grand[0] * 255 / 256, abs=1e-7)

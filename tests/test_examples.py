"""The examples and the manual's code, against LAPACK."""

import re
import runpy

import numpy as np
import pytest
from scipy import linalg, sparse

from parerg.io.result import write_result
from tests.conftest import ROOT
from tests.reference import PROMISING, Exact, assert_promise
from tests.test_bands import assert_bands, bloch

pytestmark = pytest.mark.collective


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("method", PROMISING)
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


@pytest.mark.parametrize("method", PROMISING)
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


def run_page(name):
    """Run a page's Python blocks in order, and give their variables."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(), re.S):
        exec(block, names)
    return names


def test_the_manual(folder, monkeypatch, capsys):
    api = run_page("api.md")
    assert "level 0 has dimension 400" in capsys.readouterr().out
    assert api["up"] - api["down"] == pytest.approx(800 / np.pi * np.arcsin(0.05), abs=2)
    H, S, dH, dS = (api[name] for name in ("H", "S", "dH", "dS"))
    energies = [Exact(H + h * dH, S + h * dS, electrons=400).band_energy for h in (1e-5, -1e-5)]
    assert api["force"] == pytest.approx(np.diff(energies)[0] / 2e-5, rel=1e-6)

    result = api["parerg"].solve(H, electrons=400)
    write_result(folder / "result.h5", result)
    monkeypatch.chdir(folder)
    assert (run_page("results.md")["rho"] != result.gather(result.density)).nnz == 0

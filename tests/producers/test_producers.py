"""Spin, units, zero of energy and cells: each reader gives the values that its program printed."""

import json
from pathlib import Path

import pytest

pytestmark = pytest.mark.collective


@pytest.fixture
def solve(command, monkeypatch):
    """The answer to a call that draws just these warnings."""
    monkeypatch.chdir(Path(__file__).parent)

    def run(words, *warnings):
        done = command("solve", *words.split(), "--json", "--quiet")
        assert done.returncode == 0, done.stderr
        lines = done.stderr.splitlines()
        assert all(warning in line for warning, line in zip(warnings, lines, strict=True))
        return json.loads(done.stdout)

    return run


@pytest.mark.parametrize(
    ("folder", "spin", "electrons", "energy", "fermi"),
    [
        ("dftb", 1, 9, -4.8143649306, -0.2990986947),
        ("dftb_spin", 1, 5, -2.6182740625, -0.3006487083),
        ("dftb_spin", 2, 4, -2.2070621411, -0.3724029026),
    ],
)
def test_dftb(folder, spin, electrons, energy, fermi, solve):
    """DFTB+ keeps each spin's count, which it meets to 1e-8."""
    square = f"{folder}/hamsqr{spin}.dat.gz --overlap dftb/oversqr.dat.gz --weights .2,.4,.4"
    sparse = f"{folder}/hamreal{spin}.dat.gz --overlap dftb/overreal.dat.gz --supercell 5"
    for files, cells in ((square, 1), (sparse, 5)):
        alone = ["one of two spins"] * (folder == "dftb_spin")
        found = solve(f"{files} --electrons {cells * electrons} --kT 0.005", *alone)
        assert found["band_energy"] / cells == pytest.approx(energy, abs=1e-8)
        assert found["mu"] == pytest.approx(fermi, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "energy", "fermi"),
    [
        ("polarized.TSHS", -29.148160, -7.392636),
        pytest.param("none.HSX", -29.135976, -7.354834, marks=pytest.mark.slow),
        pytest.param("non-colinear.HSX", -29.148160, -7.392637, marks=pytest.mark.slow),
        pytest.param("spin-orbit.HSX", -29.148160, -7.392636, marks=pytest.mark.slow),
    ],
)
def test_siesta(name, energy, fermi, solve):
    pytest.importorskip("sisl")
    found = solve(f"siesta/{name}.gz --supercell 5 --kT 0.1")
    assert (found["band_energy"] / 5, found["mu"]) == pytest.approx((energy, fermi), abs=1e-6)


def test_abacus_with_four_spin_components(solve):
    found = solve("abacus --supercell 8 --electrons 24 --kT 0.01")
    printed = -1.3412870598, -0.2776947425
    assert (found["band_energy"] / 8, found["mu"]) == pytest.approx(printed, abs=1e-8)


@pytest.mark.parametrize(
    ("files", "options", "edges"),
    [
        (
            "k-KS_SPIN_1_K_1 k-KS_SPIN_1_K_2",
            "--electrons 8 --weights 0.66667,0.33333",
            (-0.1811394154, 0.1610533532),
        ),
        ("uks-KS_SPIN_1 uks-KS_SPIN_2", "--electrons 7", (-0.4856513589, -0.4279439466)),
    ],
)
def test_cp2k_with_k_points_or_spin(files, options, edges, solve):
    found = solve(" ".join(f"cp2k/{name}-1_0.csr" for name in files.split()) + f" {options}")
    assert (found["homo"], found["lumo"]) == pytest.approx(edges, abs=2e-8)

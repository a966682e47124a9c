"""`parerg paper`, and the paper's methods through `parerg solve`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from parerg import AccuracyError
from parerg.methods.paper.table1 import PUBLISHED, exact_energy
from parerg.methods.registry import METHODS

pytestmark = pytest.mark.collective


def test_the_exact_column_matches_to_its_printed_digits():
    assert list(PUBLISHED) == list(range(256, 2049, 128))
    for sites, row in PUBLISHED.items():
        levels = 2 - 2 * np.cos(np.pi * np.arange(1, sites // 2 + 1) / (sites + 1))
        assert exact_energy(sites) == pytest.approx(levels.sum(), rel=1e-12)
        # The paper rounds one value, 372.46448, up.
        printed = "372.46" if sites == 1024 else f"{row.exact:.2f}"
        assert f"{exact_energy(sites):.2f}" == printed
        assert row.erg - row.hf == pytest.approx(3.86, abs=0.011)


def test_a_row_of_the_table_and_the_figures(command, folder):
    done = command("paper", "--sizes", "256", "--figures", folder / "new folder")
    assert done.returncode == 0, done.stderr
    energies, errors = (line.split() for line in done.stdout.splitlines() if line.startswith("256"))
    assert energies[1:5] == ["93.39", "95.44", "91.58", "93.3877"]
    assert energies[-1] == "93.3877"
    assert errors[1:3] == ["+2.20e-02", "-1.94e-02"]  # as the paper prints them
    for energy, error in zip(energies[5:], errors[3:], strict=True):
        assert float(error) == pytest.approx(float(energy) / 93.3877 - 1, rel=0.01, abs=2e-6)
    pictures = sorted((folder / "new folder").iterdir())
    assert [path.name for path in pictures] == ["paper-G.png", "paper-errors.png", "paper-rho.png"]
    assert all(imread(path).std() > 0.05 for path in pictures)


def test_a_method_that_breaks_down_leaves_a_gap(command, monkeypatch):
    def broken(problem, monitor):
        raise AccuracyError("it diverges")

    for name in ("erg", "feshbach", "mean-field", "foe"):
        monkeypatch.setitem(METHODS, name, replace(METHODS[name], run=broken))
    done = command("paper", "--sizes", "384,256", "--no-figures", "--json", "--quiet")
    assert done.returncode == 3
    assert done.stderr.count("\n") == 1 and "N = 256, erg: it diverges" in done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert [(row["n"], row["ours"]["erg"]) for row in rows] == [(256, None), (384, None)]
    assert rows[1]["ours"]["folded"] == pytest.approx(rows[1]["ours"]["exact"], abs=2e-8 * 384)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sizes", "300"], "no row '300'"),
        (["--sizes", ","], "no row ''"),
        (["--cut", "2", "--no-figures"], "cut must be"),
        (["--figures", __file__], f"cannot write {__file__}: it is a file"),
    ],
)
def test_bad_options(command, words, message):
    done = command("paper", *words)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == 1 and message in done.stderr


def test_solve_says_that_no_tolerance_is_promised(command):
    options = "--method erg --beta0 5 --q 10 --order 10 --cut 0.1 --max-levels 1 --json"
    done = command("solve", "--model", "chain:200", *options.split())
    result = json.loads(done.stdout)
    assert (done.returncode, result["method"], result["error_estimate"]) == (0, "erg", None)
    assert len(result["levels"]) == 2
    assert done.stderr.count("promises no tolerance") == 1
    assert done.stderr.count("order 10 cannot resolve beta = 5") == 1


@pytest.mark.slow
def test_the_whole_table(command):
    done = command("paper", "--no-figures", "--json")
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert len(rows) == 15
    for row in rows:
        assert row["ours"]["folded"] == pytest.approx(row["ours"]["exact"], abs=2e-8 * row["n"])
        assert len(row["dims"]) == 4

"""`parerg plot`: what the panels hold, and the files that it takes and writes."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib import image

from parerg.cli.figures.result import draw
from parerg.io.stored import StoredFile
from tests.conftest import LAUNCH_ENV


@pytest.fixture
def solved(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(options):
        done = command("solve", *options.split(), "--output", "result.h5")
        assert done.returncode == 0, done.stderr
        with StoredFile("result.h5") as result:
            return draw(result), result.meta["summary"]

    return run


def test_the_panels_hold_the_result(solved):
    figure, summary = solved("--model chain:200 --filling 0.25")
    whole, near, levels, populations = figure.axes
    for axes, mu in ((whole, summary["mu"]), (near, 0)):
        below, both = (patch.get_data() for patch in axes.patches)
        assert both.values @ np.diff(both.edges) == pytest.approx(400)
        assert below.values @ np.diff(below.edges) == pytest.approx(100, abs=2)
        assert below.edges.max() == mu
    errors, (allowed, _) = levels.lines[0].get_ydata(), levels.lines[-1].get_ydata()
    assert errors[0] == pytest.approx(summary["band_energy"])
    assert errors[-1] == summary["error_estimate"] < allowed == pytest.approx(8e-6, rel=0.1)
    modes = np.sin(np.pi * np.outer(np.arange(1, 201), np.arange(1, 51)) / 201)
    assert populations.lines[0].get_ydata() == pytest.approx(4 / 201 * (modes**2).sum(axis=1))


def test_many_orbitals_are_drawn_in_groups_that_keep_the_extremes(solved, monkeypatch):
    monkeypatch.setattr("parerg.cli.figures.atoms.POINTS", 7)
    figure, _ = solved("--model chain:100 --disorder 2")
    with StoredFile("result.h5") as result:
        populations = result.read("populations")
    band = figure.axes[-1].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (populations.min(), populations.max())
    assert len(figure.axes[-1].lines[0].get_ydata()) == 7


def test_populations_and_ldos_are_drawn_on_the_atoms(solved):
    figure, _ = solved("--model graphene:4x3 --disorder 2 --energies mu,1 --broadening 0.2")
    with StoredFile("result.h5") as result:
        expected = [result.read("populations"), *result.read("ldos/values").T]
        xy, density = (
            result.read("geometry/positions")[:, :2],
            result.read("channels/0/density/counts"),
        )
    bonds = np.isclose(np.linalg.norm(xy[:, None] - xy, axis=2), 2.46 / np.sqrt(3))
    assert (bonds.sum(axis=1) + 1 == density).all()
    maps = [axes.collections[0] for axes in figure.axes if axes.get_aspect() == 1]
    for discs, values in zip(maps, expected, strict=True):
        assert (discs.get_array() == values).all() and (discs.get_offsets() == xy).all()


def test_many_atoms_are_drawn_as_means(solved, monkeypatch):
    monkeypatch.setattr("parerg.cli.figures.atoms.DISCS", 10)
    figure, _ = solved("--model square:12x8 --periodic --kT 0.1 --filling 0.25")
    means = figure.axes[3].collections[0].get_array()
    assert means.size < 96 and means.compressed() == pytest.approx(0.5)


def test_a_geometry_joins_an_atoms_orbitals(solved, command, tmp_path):
    (tmp_path / "atoms.xyz").write_text("3\n\nC 0 0 0\nH 1 1 0\nH 1 -1 0\n")
    assert command("convert", "--model", "chain:6", "H.mtx").returncode == 0
    solved("H.mtx --electrons 4 --geometry atoms.xyz --orbitals C=4,H=1")
    with StoredFile("result.h5") as result:
        assert result.read("geometry/atom").tolist() == [0, 0, 0, 0, 1, 2]
    assert "--orbitals C=N,H=N" in command("plot", "result.h5", "--geometry", "atoms.xyz").stderr
    assert (
        command("plot", "result.h5", "--geometry=atoms.xyz", "--orbitals=c=2,H=2").returncode == 0
    )


@pytest.mark.parametrize(
    "options", ["chain:1", "chain:8 --filling 0", "chain:8 --mu 100", "chain:64 --method erg"]
)
def test_odd_results_are_drawn(solved, command, options):
    solved(f"--model {options}")
    assert command("plot", "result.h5").stdout == "result.png\n"
    assert image.imread("result.png")[..., :3].std() > 0.05


def test_a_file_name_is_not_read_as_a_formula(solved, command):
    name = r"$\oops{$.mtx"
    assert command("convert", "--model", "chain:4", name).returncode == 0
    solved(f"{name} --electrons 4")
    assert command("plot", "result.h5", "-o", "picture.pdf").returncode == 0


def test_a_checkpoint_is_drawn_without_mpi(solved, tmp_path):
    solved("--model chain:20 --checkpoint run")
    hide = "import sys; sys.modules.update(petsc4py=None, slepc4py=None)"
    code = f"{hide}; from parerg.cli.main import main; sys.exit(main(['plot', 'run']))"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, env=LAUNCH_ENV)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.h5", "No such file"),
        (".", "no finished run"),
        ("rho.h5", "not a result file"),
        ("result.h5 -o picture.doc", ".png, .pdf, .svg"),
        ("result.h5 -o nowhere/picture.png", "there is no folder"),
        ("result.png", "would replace result.png"),
    ],
)
def test_refusals(solved, command, tmp_path, line, cause):
    solved("--model chain:4 --density rho.h5")
    (tmp_path / "result.png").hardlink_to(tmp_path / "result.h5")
    done = command("plot", *line.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr


def test_a_density_of_states_alone_and_with_other_files(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drawn, model = [], "--model graphene:1x1 --periodic --kmesh 6x6"
    monkeypatch.setattr("parerg.cli.plot.save_picture", lambda figure, _: drawn.append(figure))
    for line in (
        f"dos {model} --energies -9:9:37 --broadening 0.5 --project _$a=1 --output dos.h5",
        f"bands {model} --mu 1 --path 0,0,0 0.5,0,0 --points 3 --output bands.h5",
        f"solve {model} --mu 2 --output result.h5",
        "plot dos.h5",
        "plot result.h5 dos.h5",
        "plot bands.h5 dos.h5",
    ):
        assert command(*line.split()).returncode == 0
    alone, marked, beside = (figure.axes for figure in drawn)
    (energies, total), (_, half) = (line.get_data() for line in alone[0].lines)
    assert np.trapz(total, energies) == pytest.approx(4, rel=0.01) == 2 * np.trapz(half, energies)
    assert alone[0].get_legend().get_texts()[1].get_text() == r" _\$a"
    assert marked[0].lines[-1].get_xdata() == [2, 2]
    assert (np.array(beside[1].lines[0].get_data()) == [total, energies - 1]).all()
    for line, cause in ("dos.h5 dos.h5", "one must be"), ("bands.h5 result.h5", "one must be"):
        done = command("plot", *line.split())
        assert done.returncode == 2 and cause in done.stderr

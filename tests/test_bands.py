"""Bands along a path, against LAPACK and closed forms."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import parerg
from parerg.driver import k_points
from parerg.driver.bands import BandsJob, compute_bands
from parerg.driver.job import prepare
from parerg.driver.path import KPath
from parerg.driver.supervise import Supervision
from parerg.errors import Stopped
from parerg.io.bands import Bands
from parerg.io.stored import StoredFile
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI
from tests.driver.test_mesh import crystal, unfolded
from tests.reference import Exact
from tests.test_restart import Chances

pytestmark = pytest.mark.collective
GRAPHENE = ["--model", "graphene:1x1", "--periodic", "--kmesh", "6x6"]


def bloch(cell, k):
    A = np.zeros((cell.orbitals,) * 2, complex)
    np.add.at(A, (cell.row, cell.column), cell.value * np.exp(2j * np.pi * cell.shift @ k))
    return A


def assert_bands(bands, spectra, near):
    """The energies are the levels of their numbers, and no other level is nearer to mu."""
    for energies, first, exact in zip(bands.energies, bands.first_band, spectra, strict=True):
        chosen = np.arange(first, first + len(energies))
        assert_allclose(energies, exact[chosen], atol=near, rtol=0)
        others = abs(np.delete(exact, chosen) - bands.mu).min(initial=np.inf)
        assert abs(energies - bands.mu).max() <= others + near


@pytest.mark.parametrize("method", ["dense", "poles"])
@pytest.mark.parametrize(("dtype", "spins"), [(float, 1), (complex, 2)])
def test_a_crystal_with_an_overlap(method, dtype, spins):
    H, S = [crystal(seed, 8, dtype) for seed in range(spins)], crystal(2, 8, dtype, overlap=True)
    filled = {"filling": 0.4, "spin_degeneracy": 2 // spins}
    path = [(0, 0, 0), "X=1/2,0,0", "-0.3,0.2,0.1"]
    bands = parerg.bands(H, S, path=path, points=2, states=3, kmesh=3, method=method, **filled)
    exact = Exact([unfolded(own, (3, 1, 1)) for own in H], unfolded(S, (3, 1, 1)), **filled)
    spectra = [[linalg.eigvalsh(bloch(own, k), bloch(S, k)) for own in H] for k in bands.k]
    near = 1e-4 * np.ptp(exact.energies) / 2
    assert bands.method == method and bands.mu == pytest.approx(exact.mu, abs=near)
    assert_bands(bands, [np.sort(both, axis=None) for both in spectra], near)
    for spin, own in enumerate(bands.channels):
        for energies, first, both in zip(*own, spectra, strict=True):
            assert_allclose(energies, both[spin][first : first + 3], atol=near, rtol=0)


@pytest.mark.parametrize("where", ["--filling 0.5", "--filling 0.3", "--mu 20"])
def test_the_degenerate_levels_of_a_folded_zone(command, monkeypatch, where):
    monkeypatch.setattr(k_points, "SMALL", 0)
    line = f"--model graphene:6x6 --periodic --path 0,0,0 0.5,0,0 --points 3 --states 6 {where}"
    found = json.loads(command("bands", *line.split(), "--json").stdout)
    spectra = []
    for k in found["k"]:
        q = np.exp(2j * np.pi * (np.array(list(np.ndindex(6, 6))) + k[:2]) / 6)
        spectra.append(np.sort(np.outer([-2.7, 2.7], abs(1 + q.sum(axis=1))), axis=None))
    bands = type("Found", (), {key: np.array(value) for key, value in found.items()})
    assert found["method"] == "poles"
    assert_bands(bands, spectra, 8.1e-4)


def test_the_command_writes_graphenes_cone(command, folder):
    path = ["--path", "G=0,0,0", "M=1/2,0,0", "K=2/3,1/3,0", "--points", "3"]
    files = "--output", folder / "bands.h5", "--plot", folder / "bands.png"
    found = json.loads(command("bands", *GRAPHENE, *path, *files, "--json").stdout)
    assert len(found["k"]) == 5 and found["first_band"] == [0] * 5 and not found["warnings"]
    assert_allclose(found["energies"][::2], [[-8.1, 8.1], [-2.7, 2.7], [0, 0]], atol=1e-12)
    assert found["mu"] == pytest.approx(0, abs=1e-12)
    assert found["distance"][2] == pytest.approx(2 * np.pi / (np.sqrt(3) * 2.46))
    with StoredFile(folder / "bands.h5") as stored:
        assert Bands.from_stored(stored).summary() == found
    assert (folder / "bands.png").read_bytes().startswith(b"\x89PNG")
    assert "-2.7" in command("bands", *GRAPHENE, *path).stdout


def test_a_checkpoint_is_resumed_shown_and_drawn(command, folder):
    run = folder / "run"
    first = command("bands", *GRAPHENE, "--path", "0,0,0", "0.5,0,0", "--checkpoint", run, "--json")
    again = json.loads(command("resume", run, "--json").stdout)
    assert again["resumed"] and again["energies"] == json.loads(first.stdout)["energies"]
    assert "has no --density" in command("resume", run, "--density", folder / "rho.h5").stderr
    other = command("bands", *GRAPHENE, "--path", "0,0,0", "--checkpoint", run)
    assert other.returncode == 2 and "another problem" in other.stderr
    assert "finished" in command("info", run).stdout
    assert command("plot", run).returncode == 0


def test_stopped_bands_go_on_with_other_ranks(comm, folder):
    H = crystal(0, 8)

    def run(ranks, limit):
        job = prepare(H, filling=0.4, kmesh=2, method="poles", comm=ranks)
        asked, chances = BandsJob.of(job, KPath.of("0,0,0 0.5,0.1,0", 7), 3, True), Chances(limit)
        stop = lambda: chances.count == limit  # noqa: E731
        try:
            return compute_bands(asked, Supervision(folder, stop_requested=stop, monitor=chances))
        except Stopped:
            return None

    assert run(comm, 2) is None
    assert on_root(comm, lambda: run(MPI.COMM_SELF, 2)) is None
    bands = run(comm, None)
    assert bands.resumed
    assert_bands(bands, [linalg.eigvalsh(bloch(H, k)) for k in bands.k], 1e-3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--periodic --path 0.5,0", "is not a corner"),
        ("--periodic --path 0,0,1/0", "is not a corner"),
        ("--periodic --path 0,0,0 --points 1", "2 or more points"),
        ("--periodic --path 0,0,0 --states 5", "from 1 to the 4 orbitals"),
        ("--periodic --path 0,0,0 --plot bands.doc", ".png, .pdf, .svg"),
        ("--periodic", "--path"),
        ("--path 0,0,0", "give --periodic"),
    ],
)
def test_refusals(command, line, cause):
    done = command("bands", "--model", "chain:4", *line.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr


def test_a_fermi_level_from_gamma_alone_and_an_idle_path_draw_warnings(command):
    line = "--model chain:4 --periodic --path 0,0,0 0,0.5,0 --json"
    done = command("bands", *line.split())
    idle, gamma = json.loads(done.stdout)["warnings"]
    assert "along b" in idle and "Gamma alone" in gamma

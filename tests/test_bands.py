"""Bands along a path, against LAPACK and closed forms."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import parerg
from parerg.driver import band_points
from parerg.driver.bands import BandsJob, compute_bands
from parerg.driver.job import prepare
from parerg.driver.path import KPath
from parerg.driver.supervise import Supervision
from parerg.errors import Stopped
from parerg.io.bands import Bands
from parerg.io.stored import StoredFile
from parerg.models import Cell
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import COMPLEX_PETSC, MPI
from tests.conftest import ROOT
from tests.driver.test_mesh import crystal, unfolded
from tests.reference import Exact
from tests.test_restart import Chances

collective = pytest.mark.collective
SAMPLES = ROOT / "tests" / "samples"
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
@pytest.mark.parametrize(
    ("dtype", "spins"), [(float, 1), pytest.param(complex, 2, marks=collective)]
)
def test_a_crystal_with_an_overlap(method, dtype, spins):
    H, S = [crystal(seed, 8, dtype) for seed in range(spins)], crystal(2, 8, dtype, overlap=True)
    filled = {"filling": 0.4, "spin_degeneracy": 2 // spins}
    path = [(0, 0, 0), "X=1/2,0,0", "-0.3,0.2,0.1"]
    A = crystal(3, 8, dtype)
    asked = {"path": path, "points": 2, "states": 3, "observables": {"A": A}, "vectors": True}
    bands = parerg.bands(H, S, kmesh=3, method=method, teams=2, **asked, **filled)
    exact = Exact([unfolded(own, (3, 1, 1)) for own in H], unfolded(S, (3, 1, 1)), **filled)
    spectra = [[linalg.eigvalsh(bloch(own, k), bloch(S, k)) for own in H] for k in bands.k]
    near = 1e-4 * np.ptp(exact.energies) / 2
    assert bands.method == method and bands.mu == pytest.approx(exact.mu, abs=near)
    assert_bands(bands, [np.sort(both, axis=None) for both in spectra], near)
    for spin, own in enumerate(bands.channels):
        vectors = bands.gather(own.vectors)
        for i, (energies, first) in enumerate(zip(*own, strict=True)):
            Hk, Sk, Ak = (bloch(cell, bands.k[i]) for cell in (H[spin], S, A))
            e, V = (x[..., first : first + 3] for x in linalg.eigh(Hk, Sk))
            assert_allclose(energies, e, atol=near, rtol=0)
            assert_allclose(own.observables["A"][i], np.diag(V.conj().T @ Ak @ V).real, atol=1e-8)
            assert_allclose(abs(V.conj().T @ Sk @ vectors[i]), np.eye(3), atol=1e-8)
    both = [
        np.hstack(x)
        for x in zip(*[(c.energies, c.observables["A"]) for c in bands.channels], strict=True)
    ]
    for i, j in np.ndindex(bands.energies.shape):
        assert both[1][i][both[0][i] == bands.energies[i, j]] == bands.observables["A"][i, j]


@pytest.mark.parametrize("where", ["--filling 0.5", "--filling 0.3", "--mu 20"])
def test_the_degenerate_levels_of_a_folded_zone(command, monkeypatch, where):
    monkeypatch.setattr(band_points, "SMALL", 0)
    line = f"--model graphene:6x6 --periodic --path 0,0,0 0.5,0,0 --points 3 --states 6 {where}"
    found = json.loads(command("bands", *line.split(), "--json").stdout)
    spectra = []
    for k in found["k"]:
        q = np.exp(2j * np.pi * (np.array(list(np.ndindex(6, 6))) + k[:2]) / 6)
        spectra.append(np.sort(np.outer([-2.7, 2.7], abs(1 + q.sum(axis=1))), axis=None))
    bands = type("Found", (), {key: np.array(value) for key, value in found.items()})
    assert found["method"] == "poles"
    assert_bands(bands, spectra, 8.1e-4)


def test_the_edge_states_of_a_ribbon_and_their_weights(command):
    """An edge state falls by 2 cos(pi k) from row to row. At X all other rows pair up into 2 x 59
    states, of which 6 are shown. Those of one energy hold half of each atom but the outermost."""
    line = "--model graphene:1x60 --periodic --open b --mu 0 --path 0.475,0,0 X --points 2 --json"
    weights = "--project outer=1,120 --project next=2 --method poles"
    found = json.loads(command("bands", *line.split(), *weights.split()).stdout)
    hoppings = np.resize([2.7 * 2 * np.cos(0.475 * np.pi), 2.7], 119)
    assert found["first_band"][0] == 56
    assert found["distance"][1] == pytest.approx(0.025 * 2 * np.pi / 2.46)
    exact = linalg.eigvalsh_tridiagonal(np.zeros(120), hoppings)[56:64]
    assert_allclose(found["energies"], [exact, [-2.7] * 6 + [0] * 2], atol=1e-9)
    outer, beside = (np.array(own) for own in found["observables"].values())
    assert_allclose(outer[0, 3:5], 1 - (hoppings[0] / 2.7) ** 2)
    assert_allclose([outer[1], beside[1]], [[0] * 6 + [1] * 2, [1 / 118] * 6 + [0] * 2], atol=1e-10)


@collective
def test_a_degenerate_set_has_one_weight_and_one_basis_whatever_the_solver(comm):
    """At Gamma, a ring of 12 sites has a pair at each energy inside its band, and the three states
    end inside a pair. The mean weight of a pair on one site is 1/12."""
    site = np.arange(12)
    shift = np.outer(np.r_[site == 11, -1 * (site == 11)], [1, 0, 0])
    ends = site, (site + 1) % 12
    H = Cell(12, shift, np.concatenate(ends), np.concatenate(ends[::-1]), -np.ones(24))
    asked = {"path": "G", "states": 3, "mu": 0.1, "project": {"first": [0]}, "vectors": True}
    dense, poles = (parerg.bands(H, method=method, **asked) for method in ("dense", "poles"))
    assert_allclose(poles.energies, [[0, 0, 1]], atol=1e-12)
    assert_allclose([own.observables["first"] for own in (dense, poles)], 1 / 12)
    assert_allclose(dense.vectors, poles.vectors, atol=1e-9)


def test_a_set_that_two_equal_spins_share_is_half_up():
    H = [crystal(0, 4)] * 2
    bands = parerg.bands(H, path="G", states=3, mu=0, spin_degeneracy=1, project="spin")
    assert_allclose(bands.observables["up"], 0.5)
    assert_allclose([own.observables["up"][0, 0] for own in bands.channels], [1, 0], atol=1e-12)


@collective
def test_the_command_writes_graphenes_cone(command, folder):
    path = ["--path", "G", "M", "K", "--points", "3", "--project", "A=1"]
    files = "--output", folder / "bands.h5", "--vectors", "--plot", folder / "bands.png"
    found = json.loads(command("bands", *GRAPHENE, *path, *files, "--json").stdout)
    assert len(found["k"]) == 5 and found["first_band"] == [0] * 5 and not found["warnings"]
    assert_allclose(found["energies"][::2], [[-8.1, 8.1], [-2.7, 2.7], [0, 0]], atol=1e-12)
    assert found["mu"] == pytest.approx(0, abs=1e-12)
    assert found["distance"][2] == pytest.approx(2 * np.pi / (np.sqrt(3) * 2.46))
    with StoredFile(folder / "bands.h5") as stored:
        bands = Bands.from_stored(stored, range(2))
    assert bands.summary() == found
    assert_allclose(found["observables"]["A"], 0.5)  # also at K, where H(k) vanishes
    assert_allclose(abs(bands.vectors[:4]) ** 2, 0.5)
    assert (folder / "bands.png").read_bytes().startswith(b"\x89PNG")
    text = command("bands", *GRAPHENE, *path).stdout
    assert "-2.7" in text and "weights of A" in text


HEXAGONAL = 2.46 * np.array([[1, 0, 0], [0.5, np.sqrt(0.75), 0], [0, 0, 6]])


@pytest.mark.parametrize(
    "words", [None, "G M K G", "GMKG", "G,M,K,G", "gamma m k g", "\u0393-M-K-\u0393"]
)
def test_the_named_points_of_a_sheet(words):
    path = KPath.of(words, 2, 30 * HEXAGONAL.round(3), (True, True, False))
    sides = 2 * np.pi / 2.46 * np.array([1 / np.sqrt(3), 1 / 3, 2 / 3])
    assert_allclose(np.diff(path.distance(HEXAGONAL)), sides)


def test_a_path_may_jump():
    lattice = 2 * (1 - np.eye(3))  # face-centred cubic, with a = 4
    path = KPath.of("G X|L G", 3, lattice)
    assert KPath.of(path.words, 3) == path == KPath.of("GX,LG", 3, lattice)
    assert path.indices == [0, 2, 3, 5] and path.k[3].tolist() == [0.5] * 3
    ends = np.pi / 2 * np.array([0, 1, 1, 1 + np.sqrt(0.75)])
    assert_allclose(path.distance(lattice)[path.indices], ends)
    assert [corner.name for corner in KPath.of(None, 2, lattice).corners] == list("GXWKGLUWLKUX")


def test_without_a_lattice_the_output_says_so():
    bands = parerg.bands(crystal(0), path="G Q=1/2,0,0 G Q", points=2, mu=0)
    assert bands.summary()["lattice"] is None and "lattice is not known" in bands.warnings[-1]
    assert_allclose(bands.distance, [0, 0.5, 1, 1.5])
    for path in (None, "G M"):
        with pytest.raises(parerg.InputError, match="the lattice, which is not known"):
            parerg.bands(crystal(0), path=path, mu=0)


def test_fat_bands_have_dots_in_proportion_to_the_weights():
    from parerg.cli.figures.bands import draw

    A = {"charge": np.array([1.0, 0, -1])}
    bands = parerg.bands(crystal(0), path="G 0.5,0,0 | 0,0.5,0 G", points=2, mu=0, observables=A)
    axes, weights = draw(bands).axes[0], bands.observables["charge"]
    filled, hollow = (dots.get_sizes() for dots in axes.collections)
    sizes, expected = np.r_[filled, -hollow], np.r_[weights[weights > 0], weights[weights < 0]]
    assert_allclose(sizes / abs(sizes).max(), expected / abs(expected).max())
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [False, False, True, False, False]
    assert "lattice is not known" in axes.get_xlabel()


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


@pytest.mark.skipif(COMPLEX_PETSC, reason="the sample is of a real PETSc")
def test_a_checkpoint_of_the_first_layout_goes_on(command, tmp_path):
    """It has 3 of 7 points of a chain with the hoppings 1.2 and 0.8, in a cell of length 2."""
    run = shutil.copytree(SAMPLES / "stopped-bands-2", tmp_path / "run")
    found = json.loads(command("resume", run, "--json").stdout)
    upper = abs(1.2 + 0.8 * np.exp(1j * np.linspace(0, np.pi, 7)))
    assert_allclose(found["energies"], np.outer(upper, [-1, 1]))
    assert found["resumed"] and found["distance"][-1] == pytest.approx(np.pi / 2)


@collective
def test_stopped_bands_go_on_with_other_ranks(comm, folder):
    H = crystal(0, 8)

    def run(ranks, limit):
        teams = 1 if limit else 2  # Several teams stop only when their clock is due.
        options = {"mu": 0.3, "kmesh": 1, "method": "poles", "teams": teams}
        job = prepare(H, observables={"H": H}, comm=ranks, **options)
        path, chances = KPath.of("0,0,0 0.5,0.1,0", 7), Chances(limit)
        asked = BandsJob.of(job, path, 3, True, vectors=True)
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
    assert_allclose(bands.observables["H"], bands.energies)
    vectors = bands.gather(bands.vectors)
    for k, energies, V in zip(bands.k, bands.energies, vectors, strict=True):
        assert_allclose(V.conj().T @ bloch(H, k) @ V, np.diag(energies), atol=1e-9)
    assert_allclose(run(comm, None).vectors, bands.vectors)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--periodic --path 0.5,0", "is not a corner"),
        ("--periodic --path 0,0,1/0", "is not a corner"),
        ("--periodic --path 0,0,0 --points 1", "2 or more points"),
        ("--periodic --path 0,0,0 --states 5", "from 1 to the 4 orbitals"),
        ("--periodic --path 0,0,0 --plot bands.doc", ".png, .pdf, .svg"),
        pytest.param("--periodic --path G K", "has no point K, only G, X", marks=collective),
        ("--periodic --vectors", "give --output"),
        ("--path 0,0,0", "give --periodic"),
    ],
)
def test_refusals(command, line, cause):
    done = command("bands", "--model", "chain:4", *line.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr


def test_a_fermi_level_from_gamma_alone_and_an_idle_path_draw_warnings(command):
    line = "--model chain:4 --periodic --path 0,0,0 0,0.5,0 --json"
    done = command("bands", *line.split())
    idle, gamma, *_ = json.loads(done.stdout)["warnings"]
    assert "along b" in idle and "Gamma alone" in gamma

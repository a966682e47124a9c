"""`parerg.load`, `predict` and `resume`: all that the command can do, Python can."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import parerg
from parerg.driver.job import Job, prepare
from parerg.io.checkpoint.folder import open_problem
from parerg.io.matrices.matrix import Recorded
from parerg.parallel.runtime import MPI
from tests.conftest import ROOT
from tests.io.matrices import samples

H, S = samples.hermitian(4), np.eye(4) + 0.05 * samples.hermitian(4, seed=2)
ATOMS = '1\nLattice="2 0 0 0 3 0 0 0 9"\nC 0 0 0\n'


def square(on_site, hopping):
    steps = [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)]
    return samples.hr({(0, 0, 0): [[on_site]]} | {R: [[hopping]] for R in steps})


@pytest.fixture(autouse=True)
def files(folder, comm, monkeypatch):
    if comm.rank == 0:
        (folder / "H").write_bytes(samples.elsi(H, electrons=4))
        (folder / "S").write_bytes(samples.elsi(S, electrons=4))
        (folder / "cell").write_text(square(0, -1))
        (folder / "overlap").write_text(square(1, 0.1))
        (folder / "atoms.xyz").write_text(ATOMS)
    comm.barrier()
    monkeypatch.chdir(folder)


def square_band(kx, ky):
    cosines = 2 * np.add.outer(np.cos(2 * np.pi * kx), np.cos(2 * np.pi * ky)).ravel()
    return -cosines / (1 + 0.1 * cosines)


@pytest.mark.collective
def test_a_system_brings_its_overlap_and_count():
    system, energies = parerg.load("H", overlap="S"), linalg.eigvalsh(H, S)
    assert (system.n, system.electrons, len(system.H), len(system.S)) == (4, 4, 1, 1)
    assert parerg.solve(system).band_energy == pytest.approx(2 * energies[:2].sum())
    assert parerg.solve(system, electrons=2).band_energy == pytest.approx(2 * energies[0])
    own_overlap = parerg.solve(parerg.load("H"), S)
    assert own_overlap.band_energy == pytest.approx(2 * energies[:2].sum())


@pytest.mark.collective
@pytest.mark.parametrize(
    ("kshift", "steps"),
    [(None, (0, 0)), (0.5, (0.5, 0.5)), ("1/2,0,0", (0.5, 0)), ((0.25, 0.1), (0.25, 0.1))],
)
def test_one_system_serves_any_mesh(kshift, steps):
    system = parerg.load("cell", overlap="overlap", supercell=(2, 1))
    energies = square_band((np.arange(6) + steps[0]) / 6, (np.arange(4) + steps[1]) / 4)
    result = parerg.solve(system, mu=-0.3, kmesh=(3, 4), kshift=kshift)
    assert result.band_energy == pytest.approx(2 * energies[energies < -0.3].sum() / 12)
    assert (result.units, result.warnings) == ("eV", [])


@pytest.mark.collective
def test_a_system_is_solved_by_the_ranks_that_loaded_it(comm):
    own, shared = parerg.load("cell", comm=MPI.COMM_SELF), parerg.load("cell")
    assert parerg.solve(own, mu=0.1, kmesh=(2, 2)).ranks == 1
    if comm.size > 1 and comm.rank == 0:
        with pytest.raises(parerg.InputError, match="distributed over other ranks"):
            parerg.solve(shared, mu=0.1, kmesh=(2, 2), comm=MPI.COMM_SELF)


def test_the_command_and_python_give_the_same(command):
    words = "cell --overlap overlap --supercell 3 2 --disorder 1 --electrons 1 --kT 300 K --json"
    printed = json.loads(command("solve", *words.split()).stdout)
    system = parerg.load("cell", overlap="overlap", supercell="3x2", disorder=1)
    result = parerg.solve(system, electrons=1, kT=0.025851999786)
    assert printed["free_energy"] == pytest.approx(result.free_energy, abs=1e-11)
    assert printed["warnings"] == result.warnings and "give 6" in result.warnings[0]


def test_an_observable_is_repeated_as_h_is(command):
    words = "cell --supercell 3x3 --filling 0.3 --observable H=cell --json"
    printed = json.loads(command("solve", *words.split()).stdout)
    assert printed["observables"]["H"] == pytest.approx(printed["band_energy"])
    system = parerg.load("cell", supercell=2)
    result = parerg.solve(system, filling=0.3, kmesh=(3, 3), observables={"H": system})
    assert result.observables["H"] == pytest.approx(result.band_energy)


def test_what_the_file_records_is_mentioned_until_it_is_given():
    system = parerg.load("cell")
    channel = replace(system.channels[0], recorded=Recorded((6, 6, 1), (0.5, 0.5, 0), 0.025))
    system = replace(system, channels=(channel,))
    mesh, temperature = prepare(system, electrons=1).warnings
    assert "give --kmesh 6x6x1 --kshift 0.5,0.5,0 " in mesh and "give --kT 0.025 " in temperature
    assert prepare(system, electrons=1, kmesh=(2, 2), kT=0).warnings == []


@pytest.mark.collective
def test_a_checkpoint_keeps_its_kind_the_shift_and_the_atoms(comm):
    system = parerg.load("cell", supercell=(2, 1), geometry="atoms.xyz")
    assert_allclose(system.lattice, np.diag([4, 3, 9]))
    asked = {"filling": 0.3, "kmesh": (2, 2), "checkpoint": "run"}
    first = parerg.solve(system, **asked, kshift=0.5)
    with open_problem("run", comm) as stored:
        job = Job.from_state(stored, comm)
        assert stored.meta["kind"] == "solve"
    assert_allclose(job.lattice, system.lattice)
    assert (job.geometry.species, job.repeats) == (("C",), (2, 1, 1))
    again = parerg.resume("run")
    assert again.resumed and again.band_energy == first.band_energy
    with pytest.raises(parerg.InputError, match=r"kshift is \[0.5, 0.5, 0.0\] there and null"):
        parerg.solve(system, **asked)
    with pytest.raises(parerg.InputError, match="a checkpoint of solve, not of bands"):
        parerg.bands(system, mu=0, path=["0,0,0"], checkpoint="run")


@pytest.mark.collective
def test_a_stopped_run_is_resumed_from_the_folder_alone():
    with pytest.raises(parerg.Stopped):
        parerg.solve(parerg.load("H", overlap="S"), checkpoint="run", max_time=1e-9)
    assert parerg.resume("run").band_energy == pytest.approx(2 * linalg.eigvalsh(H, S)[:2].sum())


def test_bands_are_resumed_as_bands():
    asked = {"mu": 0, "path": ["0,0,0", "1/2,0,0"], "points": 2, "checkpoint": "run"}
    with pytest.raises(parerg.Stopped):
        parerg.bands(parerg.load("cell", geometry="atoms.xyz"), **asked, max_time=1e-9)
    bands = parerg.resume("run")
    assert_allclose(bands.energies.ravel(), [-4, 0], atol=1e-12)
    assert_allclose(bands.distance, [0, np.pi / 2])


def test_a_green_function_is_resumed_in_python_with_its_self_energy(command):
    def self_energy(z):
        return sparse.diags([-0.5j, 0, 0, 0])

    asked = {"energies": [0.1j], "sites": [0, 3], "self_energy": self_energy}
    with pytest.raises(parerg.Stopped):
        parerg.green(parerg.load("H"), **asked, checkpoint="run", max_time=1e-9)
    refused = command("resume", "run")
    assert refused.returncode == 2 and "continue it with parerg.resume" in refused.stderr
    with pytest.raises(parerg.InputError, match=r"self.energy"):
        parerg.resume("run")
    G = np.linalg.inv(0.1j * np.eye(4) - H - self_energy(0).toarray())
    assert_allclose(parerg.resume("run", self_energy=self_energy).blocks[0], G[::3, ::3])


def test_a_checkpoint_of_the_first_release_has_no_kind_and_is_a_solve():
    assert parerg.resume(ROOT / "tests/samples/checkpoint-1-dense").n == 12


@pytest.mark.collective
def test_predict_is_the_dry_run(command):
    printed = json.loads(command("solve", "--model", "square:30x30", "--dry-run", "--json").stdout)
    forecast = parerg.predict(parerg.load(model="square:30x30"), checkpoint="unused")
    assert forecast.summary().keys() == printed.keys() and forecast.method == printed["method"]
    for name, cost in forecast.estimates.items():
        assert cost.bytes_per_rank == printed["estimates"][name]["bytes_per_rank"]


@pytest.mark.collective
def test_a_prediction_for_other_ranks_is_the_same_from_any_number(command):
    words = ["solve", "--model", "square:100x100", "--method", "poles", "--dry-run", "--ranks", 16]
    report = command(*words).stdout
    assert "poles on 16 ranks" in report and "on nodes like this one" in report
    system = parerg.load(model="square:100x100", comm=MPI.COMM_SELF)
    one, many = (parerg.predict(system, method="poles", ranks=ranks) for ranks in (None, 16))
    assert (one.ranks, many.ranks) == (1, 16) and many.seconds < one.seconds
    assert 1 <= many.teams <= 16 and many.useful_ranks > 1 and "useful ranks" in report
    printed = json.loads(command(*words, "--json").stdout)
    assert printed["bytes_per_rank"] == pytest.approx(many.bytes_per_rank, rel=0.2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: parerg.load(), "either a matrix file or"),
        (lambda: parerg.load(H), "H must be given as a file's name"),
        (lambda: parerg.load("absent"), "no such file"),
        (lambda: parerg.load("cell", supercell=1.5), "supercell must be up to three"),
        (lambda: parerg.load("cell", open=3), "not a choice of the directions"),
        (lambda: parerg.load("cell", disorder="1"), "disorder must be a number"),
        (lambda: parerg.load("cell", geometry="atoms.xyz", orbitals=4), "orbitals must be like"),
        (lambda: parerg.solve("H", electrons=2), "read a file with parerg.load"),
        (lambda: parerg.solve(parerg.load("cell")), "no electron count"),
        (lambda: parerg.solve(parerg.load("H", overlap="S"), S), "holds its own overlap"),
        (lambda: parerg.solve([parerg.load("H")] * 2, mu=0), "load all files in one call"),
        (lambda: parerg.solve(parerg.load("H"), kmesh=2), "has no lattice"),
        (lambda: parerg.solve(parerg.load("cell", open="b"), mu=0, kmesh=(2, 2)), "b is open"),
        (lambda: parerg.solve(parerg.load("cell"), mu=0, kshift=0.5), "give kmesh too"),
        (lambda: parerg.solve(parerg.load("cell"), mu=0, kmesh=2, kshift=2), "from -1 to 1"),
        (lambda: parerg.solve(H, mu=0, kT="300K"), "give 0.025852 if H is in eV"),
        (lambda: parerg.resume("absent"), "holds no checkpoint"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(parerg.InputError, match=cause):
        call()

"""`parerg solve` inside this process, on all its ranks, against closed forms and LAPACK."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import io, linalg, sparse, special

from parerg.cli import outputs, running
from parerg.errors import InputError
from parerg.io.stored import StoredFile
from parerg.parallel.memory import Memory

pytestmark = pytest.mark.collective

N = 12
KEYS = {"n", "ranks", "method", "band_energy", "electrons", "mu", "homo", "lumo"}
KEYS |= {"error_estimate", "converged", "levels", "resumed", "seconds"}


def banded(seed, size, diagonal=0.0):
    A = np.triu(np.tril(np.random.default_rng(seed).uniform(-size, size, (N, N)), 2))
    return A + A.T + diagonal * np.eye(N)


H, DOWN, A, S = banded(1, 1), banded(2, 1), banded(3, 1), banded(4, 0.1, 1)
FAR = np.eye(N, k=7)
ENERGIES, VECTORS = linalg.eigh(H, S)
RHO = 2 * VECTORS[:, :5] @ VECTORS[:, :5].T
FILES = ("H.mtx", "--overlap", "S.mtx", "--electrons", 10)


def chain_levels(n):
    return 2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))


@pytest.fixture(autouse=True)
def files(folder, comm, monkeypatch):
    monkeypatch.chdir(folder)
    if comm.rank == 0:
        matrices = {"H": H, "down": DOWN, "A": A, "S": S, "far": FAR, "small": np.eye(3)}
        for name, matrix in matrices.items():
            io.mmwrite(name, sparse.coo_matrix(matrix), precision=17)
    comm.barrier()


@pytest.fixture
def solve(command):
    def run(*args):
        done = command("solve", *args, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.mark.parametrize("method", ["auto", "dense", "folded"])
def test_a_model_is_half_full_by_default(solve, comm, method):
    answer, levels = solve("--model", "chain:100", "--method", method), chain_levels(100)
    assert answer.keys() >= KEYS and "entropy" not in answer
    assert (answer["n"], answer["ranks"]) == (100, comm.size)
    assert answer["method"] == method.replace("auto", "dense")
    assert abs(answer["band_energy"] - 2 * levels[:50].sum()) <= answer["error_estimate"] < 4e-6
    assert (answer["homo"], answer["lumo"]) == pytest.approx(levels[49:51], abs=2e-4)
    assert (answer["converged"], answer["resumed"], answer["levels"][0]["dim"]) == (
        True,
        False,
        100,
    )
    assert 0 < answer["seconds"]["solve"] < answer["seconds"]["total"]


@pytest.mark.parametrize(
    ("options", "states", "spin"),
    [
        ("--electrons 6", 3, 2),
        ("--electrons 0", 0, 2),
        ("--filling 0.2", 4, 2),
        ("--mu 1.1", 7, 2),
        ("--mu -1e-3", 0, 2),
        ("--electrons 6 --spin-degeneracy 1", 6, 1),
    ],
)
def test_the_ways_to_fill(solve, options, states, spin):
    answer = solve("--model", "chain:20", *options.split())
    assert answer["electrons"] == pytest.approx(spin * states, abs=1e-10)
    assert answer["band_energy"] == pytest.approx(spin * chain_levels(20)[:states].sum(), abs=1e-10)


def test_temperature(solve):
    answer, levels = solve("--model", "chain:20", "--kT", 0.3), chain_levels(20)
    f = special.expit((2 - levels) / 0.3)
    entropy = 2 * (special.entr(f) + special.entr(1 - f)).sum()
    assert answer["entropy"] == pytest.approx(entropy, abs=1e-9)
    assert answer["free_energy"] == pytest.approx(2 * f @ levels - 0.3 * entropy, abs=1e-9)


def test_every_output(solve):
    answer = solve(
        *FILES,
        *("--observable", "A.mtx", "--observable", "count=S.mtx"),
        *("--states", 2, "--density", "rho.mtx", "--energy-density", "W.mtx"),
        *("--populations", "q.txt", "--dos", "dos.txt", "--output", "result.h5"),
    )
    assert answer["observables"] == pytest.approx({"A": (RHO * A).sum(), "count": 10})
    assert answer["eigenpairs"][0]["energies"] == pytest.approx(ENERGIES[4:6])
    pattern = H != 0
    W = 2 * VECTORS[:, :5] * ENERGIES[:5] @ VECTORS[:, :5].T
    assert io.mmread("rho.mtx").toarray() == pytest.approx(RHO * pattern, abs=1e-12)
    assert io.mmread("W.mtx").toarray() == pytest.approx(W * pattern, abs=1e-12)
    orbitals, populations = np.loadtxt("q.txt").T
    assert list(orbitals) == list(range(1, N + 1))
    assert populations == pytest.approx(np.diag(RHO @ S))
    low, high, density = np.loadtxt("dos.txt").T
    assert (high - low) @ density == pytest.approx(2 * N)
    with StoredFile("result.h5") as stored:
        assert stored.meta["summary"]["band_energy"] == pytest.approx(2 * ENERGIES[:5].sum())
        assert stored.meta["provenance"]["command"][:3] == ["parerg", "solve", "H.mtx"]


def test_the_users_pattern(solve):
    solve(*FILES, "--pattern", "far.mtx", "--density", "rho.mtx")
    assert io.mmread("rho.mtx").toarray() == pytest.approx(RHO * FAR, abs=1e-12)


def test_channels_share_a_fermi_level(solve):
    up, down = linalg.eigvalsh(H), linalg.eigvalsh(DOWN)
    counts = 0.5 * (up < 0.1).sum(), 1.5 * (down < 0.1).sum()
    both = ("H.mtx", "down.mtx", "--weights", "0.25,0.75", "--populations", "q.txt")
    answer = solve(*both, "--electrons", sum(counts))
    energy = 0.5 * up[up < 0.1].sum() + 1.5 * down[down < 0.1].sum()
    assert answer["band_energy"] == pytest.approx(energy)
    assert np.loadtxt("q.txt")[:, 1:].sum(axis=0) == pytest.approx([sum(counts), *counts])


def test_a_file_gives_its_electron_count(solve, comm):
    from parerg.io.matrices import read_matrix, write_matrix

    write_matrix("H.h5", read_matrix("H.mtx", comm).rows, electrons=4, units="eV")
    assert solve("H.h5")["band_energy"] == pytest.approx(2 * linalg.eigvalsh(H)[:2].sum())
    assert solve("H.h5", "--filling", 1)["band_energy"] == pytest.approx(2 * np.trace(H))


def test_the_report_is_printed_once(command):
    done = command("solve", *FILES, "--states", 1, "--observable", "A.mtx")
    (energy,) = (line for line in done.stdout.splitlines() if line.startswith("band energy"))
    assert float(energy.split()[-1]) == pytest.approx(2 * ENERGIES[:5].sum(), abs=1e-12)
    assert done.stdout.count("<A>") == done.stdout.count("eigenvalue") == 1
    assert done.stderr.count("level  dimension  order  fill") == 1
    assert "\r" not in done.stderr
    assert command("solve", *FILES, "--quiet").stderr == ""


def test_a_finished_checkpoint_answers_and_says_so(command, solve):
    first = solve(*FILES, "--checkpoint", "run")
    again = command("solve", *FILES, "--checkpoint", "run", "--json")
    assert json.loads(again.stdout)["band_energy"] == first["band_energy"]
    assert again.stderr.count("the run in run is finished") == 1
    assert command("resume", "run", "--quiet").stderr == ""
    refused = command("resume", "run", "--energy-density", "W.mtx")
    assert refused.returncode == 2 and "started without --energy-density" in refused.stderr


def test_the_papers_parameters_arrive_and_its_warning_shows(command):
    options = "--method erg --beta0 5 --q 3 --order 60 --cut 1e-3 --max-levels 1 --quiet"
    done = command("solve", "--model", "chain:64", *options.split(), "--output", "erg.h5")
    assert done.returncode == 0 and done.stderr.count("no tolerance") == 1
    with StoredFile("erg.h5") as stored:
        given = {"beta0": 5, "q": 3, "order": 60, "cut": 1e-3, "max_levels": 1}
        assert stored.meta["options"].items() >= given.items()


REFUSALS = {
    "": "--model",
    "absent.mtx --mu 0": "absent.mtx",
    "H.mtx": "give --electrons, --filling or --mu",
    "H.mtx A.mtx": "no electron count in common",
    "H.mtx --block 1": "no electron count of its own",
    "H.mtx --mu 0 --overlap=": "name of a matrix file is empty",
    "H.mtx --mu 0 --method erg --states 2 --dry-run": "cannot give eigenpairs",
    "H.mtx --electrons 25": "hold at most 24",
    "H.mtx --electrons 2 --mu 0": "not allowed with",
    "H.mtx --electrons two": "'two' is not a number",
    "H.mtx --mu 0 --overlap A.mtx": "positive definite",
    "far.mtx --mu 0": "not Hermitian",
    "H.mtx --mu 0 --observable small.mtx": "observable 'small'",
    "H.mtx --mu 0 --weights 1,1": "2 weights for 1",
    "H.mtx --mu 0 --method erg --dos dos.txt": "no density of states",
    # These come before any reading, so the absent file is not what they name.
    "absent.mtx --tol 0": "tol must be",
    "absent.mtx --kT nan": "kT must be",
    "absent.mtx --kT 1e200": "from 0 to 1e100",
    "absent.mtx --method erg --beta0 nan": "beta0 must be a number, not nan",
    "absent.mtx --method erg --q 0.5": "q must be above 1",
    "absent.mtx --method fast": "one of auto",
    "absent.mtx --order 5": "belongs to the methods",
    "absent.mtx --weights 1;1": "'1;1' is not a number",
    "absent.mtx --observable =A.mtx": "NAME=FILE",
    "absent.mtx --observable A.mtx --observable other/A.h5": "two observables",
    "absent.mtx --ranks 4": "goes with --dry-run",
    "absent.mtx --dry-run --ranks 0": "ranks must be a whole number",
    "absent.mtx --dry-run --ranks 2 --teams 3": "at least as many ranks",
    "absent.mtx --kshift 0.5": "give --kmesh too",
    "absent.mtx --max-time 10": "needs --checkpoint",
    "absent.mtx --density rho.xyz": "rho.xyz",
    "absent.mtx --output nowhere/result.h5": "there is no folder",
    "absent.mtx --output .": "names a folder",
    "absent.mtx --output=": "is empty",
    "absent.mtx --output a.h5 --density ./a.h5": "would replace a.h5",
    "absent.mtx --overlap S.mtx --density S.mtx": "would replace S.mtx",
    "absent.mtx --pattern far.mtx --density far.mtx": "would replace far.mtx",
    "absent.mtx --observable a=A.mtx --dos A.mtx": "would replace A.mtx",
    "absent.mtx --checkpoint run --output run/finished.h5": "for the checkpoint alone",
}


@pytest.mark.parametrize("line", REFUSALS)
def test_bad_input_gets_one_line_and_changes_nothing(command, folder, line):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = command("solve", *line.split(), "--quiet", "--json")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert done.stderr.startswith("parerg: ") and REFUSALS[line] in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_unconverged_answer_is_given_with_status_3(command, monkeypatch):
    execute = running.execute
    monkeypatch.setattr(running, "execute", lambda *a: replace(execute(*a), converged=False))
    done = command("solve", *FILES, "--json", "--quiet")
    assert done.returncode == 3 and json.loads(done.stdout)["converged"] is False
    assert done.stderr.count("\n") == 1 and "did not converge" in done.stderr


def test_an_output_that_fails_late_costs_no_other(command, folder, monkeypatch):
    def full(path, rows):
        raise InputError(f"cannot write {path}: No space left on device")

    monkeypatch.setattr(outputs, "write_matrix", full)
    done = command("solve", *FILES, "--density", "rho.mtx", "--dos", "dos.txt", "--json", "--quiet")
    assert done.returncode == 2 and "No space left" in done.stderr
    assert json.loads(done.stdout)["band_energy"] == pytest.approx(2 * ENERGIES[:5].sum())
    assert (folder / "dos.txt").exists()


def test_a_dry_run_predicts_and_writes_nothing(solve, command, folder):
    before = set(folder.iterdir())
    long = ("--model", "chain:20000", "--dry-run", "--checkpoint", "run", "--output", "result.h5")
    answer = solve(*long)
    poles, folded, dense = (answer["estimates"][name] for name in ("poles", "folded", "dense"))
    assert answer["method"] == "poles"
    assert 0 < poles["seconds"] < folded["seconds"] < dense["seconds"]
    for sparse_method in (poles, folded):
        assert 0 < sparse_method["bytes_total"] < 8 * 20000**2 < dense["bytes_total"]
    assert set(folder.iterdir()) == before
    assert "unknown" in command("solve", "--model", "chain:8", "--dry-run", "--method=erg").stdout


def test_a_run_that_cannot_fit_says_so_at_its_start(command, monkeypatch):
    monkeypatch.setattr("parerg.methods.contract.available", lambda comm: Memory(1e6, 1e6))
    options = ("solve", "--model", "chain:20000", "--method", "dense", "--quiet")
    planned, refused = command(*options, "--dry-run"), command(*options)
    assert planned.returncode == 0 and "does NOT fit" in planned.stdout
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1
    assert "needs about" in refused.stderr

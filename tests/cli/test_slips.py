"""Options that do not fit the files get a warning, once, and the correct call gets none."""

import json

import numpy as np
import pytest

from tests.io.matrices import samples

UP, DOWN = np.array([[-1, 0.5], [0.5, 1]]), np.array([[-0.75, 0.5], [0.5, 1.25]])


def ring(orbitals, across=-1.0):
    inside = -np.eye(orbitals, k=1) - np.eye(orbitals, k=-1)
    out = across * np.eye(orbitals, k=1 - orbitals)
    return samples.hr_sparse({(0, 0, 0): inside, (1, 0, 0): out, (-1, 0, 0): out.T})


@pytest.fixture
def solve(command, folder, comm, monkeypatch):
    squares = {"hamsqr1.dat": UP / 2, "hamsqr2.dat": DOWN / 2, "up": UP / 2, "down": DOWN / 2}
    squares |= {"S": np.eye(2), "old_hamsqr1.dat": UP, "old_hamsqr2.dat": DOWN / 2, "plain": UP}
    files = {name: samples.dftb_square(A) for name, A in squares.items()}
    files |= {"cell": ring(4), "long": ring(200), "molecule": ring(4, 1e-4)}
    if comm.rank == 0:
        for name, content in files.items():
            (folder / name).write_text(content)
    comm.barrier()
    monkeypatch.chdir(folder)

    def run(words):
        done = command("solve", *words.split(), "--json", "--quiet")
        assert done.returncode == 0, done.stderr
        answer = json.loads(done.stdout)
        assert done.stderr.count("\n") == len(answer["warnings"])
        return answer

    return run


@pytest.mark.collective
@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("plain --electrons 2", "give its --overlap"),
        ("plain --electrons 2 --dry-run", "give its --overlap"),
        ("hamsqr1.dat --overlap S --electrons 1", "one of two spins"),
        ("up down --overlap S --electrons 2 --spin-degeneracy 1", "H / 2"),
        ("old_hamsqr1.dat --overlap S --electrons 2", "earlier run"),
        ("hamsqr2.dat --block 1 --overlap S --electrons 2 --spin-degeneracy 2", "resolve spin"),
        ("cell --electrons 4", "at Gamma alone"),
        ("cell --supercell 3x2 --filling 0.5", "couples the cells along b"),
        ("cell --supercell 20 --electrons 4", "give 80"),
        ("cell --supercell 3 --electrons 2", "give 6"),
    ],
)
def test_a_slip_gets_one_warning(words, advice, solve):
    (warning,) = solve(words)["warnings"]
    assert advice in warning


@pytest.mark.parametrize(
    "words",
    [
        "plain --overlap S --electrons 2",
        "hamsqr1.dat --block 1 --overlap S --electrons 1",
        "cell --supercell 1 --electrons 4",
        "cell --open a --electrons 4",
        "cell --supercell 2 --electrons 8",
        "cell --supercell 20 --filling 0.025",
        "long --filling 0.5",
        "molecule --filling 0.5",
    ],
)
def test_a_correct_call_gets_none(words, solve):
    assert solve(words)["warnings"] == []


def test_dftb_spins_are_doubled_and_hold_one_electron(solve):
    found = solve("hamsqr1.dat hamsqr2.dat --overlap S --electrons 2")
    assert found["band_energy"] == pytest.approx(0.25 - 2 * np.sqrt(1.25))
    assert found["warnings"] == []
    left_over = solve("old_hamsqr1.dat --overlap S --electrons 2")
    assert left_over["band_energy"] == pytest.approx(-2 * np.sqrt(1.25))

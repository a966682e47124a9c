"""The local density of states, against LAPACK's eigenvectors and a closed form."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import parerg
from parerg.driver.job import prepare
from parerg.driver.ldos import local_density
from parerg.driver.supervise import Supervision
from parerg.errors import Stopped
from parerg.io.stored import StoredFile
from parerg.models import Cell, lattice
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import COMPLEX_PETSC, MPI
from tests.conftest import ROOT
from tests.driver.test_mesh import crystal, unfolded
from tests.test_restart import Chances


def exact(H, S, energies, width):
    levels, V = linalg.eigh(H, S)
    shares = (V * (V if S is None else S @ V).conj()).real
    return shares @ (width / np.pi / ((levels[:, None] - energies) ** 2 + width**2))


@pytest.mark.parametrize("method", ["dense", "poles"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.collective
def test_two_spins_with_an_overlap_on_a_mesh(method, dtype):
    H, S, shape = (
        [crystal(0, 4, dtype), crystal(1, 4, dtype)],
        crystal(2, 4, dtype, True),
        (3, 2, 1),
    )
    energies = np.linspace(-2, 2, 11)
    given = {"kmesh": shape, "spin_degeneracy": 1, "teams": 2 if dtype is float else None}
    found = parerg.ldos(H, S, energies=energies, broadening=0.05, method=method, **given)
    expected = sum(exact(unfolded(own, shape), unfolded(S, shape), energies, 0.05) for own in H)[:4]
    assert_allclose(found.gather(), expected, atol=1e-10)
    assert_allclose(found.total, expected.sum(axis=0), atol=1e-10)


@pytest.mark.collective
def test_a_sharp_line_on_a_degenerate_level(comm):
    """Without pivoting, the half-filled square lattice loses all digits here."""
    H = lattice("square:20x20", comm, periodic=True)
    found = parerg.ldos(H, energies=2, broadening=1e-7)
    cosines = 2 * np.cos(2 * np.pi * np.arange(20) / 20)
    lines = 1e-7 / np.pi / (np.add.outer(cosines, cosines) ** 2 + 1e-14)
    assert_allclose(found.gather(), 2 * lines.mean(), rtol=1e-5)


@pytest.mark.collective
def test_the_command(command, folder):
    line = "--model chain:400 --disorder 1 --energies -0.5,mu,mu-0.25 --broadening 0.02 --json"
    files = "--ldos", folder / "ldos.txt", "--output", folder / "result.h5"
    found = json.loads(command("solve", *line.split(), *files).stdout)
    energies = np.array([-0.5, found["mu"], found["mu"] - 0.25])
    H = lattice("chain:400", MPI.COMM_SELF, disorder=1).local.toarray()
    table = np.loadtxt(folder / "ldos.txt")
    assert (table[:, 0] == np.arange(1, 401)).all() and found["ldos"]["energies"] == list(energies)
    assert_allclose(table[:, 1:], 2 * exact(H, None, energies, 0.02), atol=1e-10)
    with StoredFile(folder / "result.h5") as stored:
        assert (stored.read("ldos/values") == table[:, 1:]).all()


def test_a_finished_checkpoint_gives_maps_later(command, folder):
    assert command("solve", "--model", "chain:9", "--checkpoint", folder / "run").returncode == 0
    done = command("resume", folder / "run", "--ldos", folder / "ldos.h5", "--broadening", "0.1")
    H = lattice("chain:9", MPI.COMM_SELF).local.toarray()
    assert "summed LDOS" in done.stdout
    with StoredFile(folder / "ldos.h5") as stored:
        assert_allclose(stored.read("ldos/values"), 2 * exact(H, None, np.array([2.0]), 0.1))


@pytest.mark.collective
def test_a_stopped_sum_goes_on_with_other_ranks(comm, folder):
    H, energies = crystal(0, 6), np.linspace(-1, 1, 9)

    def run(ranks, limit):
        job, chances = (
            prepare(H, mu=0, kmesh=5, method="poles", comm=ranks, teams=1),
            Chances(limit),
        )
        stop = lambda: chances.count == limit  # noqa: E731
        try:
            return local_density(
                job, energies, 0.1, Supervision(folder, None, None, None, stop, chances)
            )
        except Stopped:
            return None

    assert run(comm, 1) is None
    assert on_root(comm, lambda: run(MPI.COMM_SELF, 2)) is None
    expected = 2 * exact(unfolded(H, (5, 1, 1)), None, energies, 0.1)[:6]
    assert_allclose(run(comm, None).gather(), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--ldos FILE", "needs --broadening"),
        ("--energies 1 --broadening 0.1", "needs a file"),
        ("--ldos FILE --broadening 0", "not a positive number"),
        ("--ldos FILE --broadening 1 --energies 1,,nan", "not a list"),
        ("--orbitals C=4", "--geometry FILE.xyz"),
        ("--geometry FILE", "No such file"),
    ],
)
def test_refusals(command, folder, line, cause):
    done = command("solve", "--model", "chain:4", *line.replace("FILE", f"{folder}/f").split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr


@pytest.mark.parametrize(("method", "done"), [("poles", 4), ("auto", 2)])
@pytest.mark.collective
@pytest.mark.skipif(COMPLEX_PETSC, reason="the sample is of a real PETSc")
def test_a_checkpoint_of_the_first_format_goes_on(comm, folder, method, done):
    """One stopped inside the second of three k-points, and one after it."""
    sample = ROOT / "tests" / "samples" / f"ldos-checkpoint-2-{method}"
    on_root(comm, lambda: shutil.copytree(sample, folder / "run"))
    shift = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [-1, 0, 0]])
    row, column = np.array([[0, 1, 1, 0], [1, 0, 0, 1]])
    H = Cell(2, shift, row, column, np.array([-1.2, -1.2, -0.8, -0.8]))
    energies, heard = np.linspace(-1, 1, 9), []
    monitor = parerg.Monitor()
    monitor.tick = lambda task, fraction, state: heard.append(state().arrays["done"].sum())
    given = {"kmesh": 5, "method": method, "checkpoint": folder / "run", "monitor": monitor}
    found = parerg.ldos(H, energies=energies, broadening=0.1, **given)
    assert comm.bcast(heard[0]) == done
    expected = 2 * exact(unfolded(H, (5, 1, 1)), None, energies, 0.1)[:2]
    assert_allclose(found.gather(), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "energies", "dense"), [("cubic:7x7x7", 2000, True), ("chain:2000", 1, False)]
)
def test_the_faster_method_is_taken(comm, model, energies, dense):
    H = lattice(model, comm)
    found = parerg.ldos(H, energies=np.linspace(1, 2, energies), broadening=0.1)
    assert (found.residual is None) == dense

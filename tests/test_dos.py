"""The density of states by each method, against LAPACK's eigenpairs and closed forms."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, linalg, sparse, stats

import parerg
from parerg.driver import dos_methods, dos_sampling, eigenstates
from parerg.driver.dos import DosJob, compute_dos
from parerg.driver.job import prepare
from parerg.driver.projections import projected
from parerg.driver.supervise import Supervision
from parerg.errors import InputError, Stopped
from parerg.io.dos import SpectralDensity
from parerg.io.stored import StoredFile
from parerg.linalg.chebyshev.recurrence import random_signs
from parerg.linalg.dots import column_dots
from parerg.methods.spectra import series
from parerg.models import lattice
from parerg.parallel.clock import Clock
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI
from tests.conftest import ROOT
from tests.driver.test_mesh import crystal, unfolded
from tests.test_restart import Chances

METHODS = ["dense", "poles", "chebyshev"]


def on_all_ranks(*values):
    return pytest.param(*values, marks=pytest.mark.collective)


def gaussians(eigenvalues, energies, width):
    return stats.norm.pdf(energies, eigenvalues[:, None], width)


def exact(H, S, energies, width, *observables):
    eigenvalues, V = linalg.eigh(H, S)
    weights = [np.ones(len(H)), *((V.conj() * (A @ V)).sum(axis=0).real for A in observables)]
    return np.array(weights) @ gaussians(eigenvalues, energies, width)


def curves(found):
    return (
        np.array([found.total, *found.observables.values()]),
        np.array([found.error, *found.observable_errors.values()]),
    )


def assert_within_errors(found, expected):
    """The reference's own rounding is far below 1e-11."""
    values, errors = curves(found)
    assert (abs(values - expected) <= (5 if found.vectors else 1) * errors + 1e-11).all()


def ring(n, dtype, seed, size=1.0):
    """A Hermitian matrix with random couplings to the first and the second neighbour."""
    rng, rows = np.random.default_rng(seed), np.arange(n)
    A = np.diag(rng.uniform(-1, 1, n)).astype(dtype)
    for step in (1, 2):
        values = rng.uniform(-1, 1, n) + (1j * rng.uniform(-1, 1, n) if dtype is complex else 0)
        A[rows, (rows + step) % n] = values
    return size * (A + A.conj().T) / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dtype", "overlap"),
    [on_all_ranks(float, False), (complex, False), on_all_ranks(complex, True)],
)
def test_observables_and_projections(method, dtype, overlap):
    n, energies = 140, np.linspace(-2.5, 2.5, 21)
    H, A = ring(n, dtype, 0), ring(n, complex, 1)[::-1, ::-1] + np.eye(n)[::-1]
    norms = np.outer(*2 * [np.linspace(0.3, 3, n)]) if overlap else 1
    S = norms * (np.eye(n) + ring(n, dtype, 2, 0.2 * overlap))
    H, P = norms * H, np.diag(1.0 * np.isin(np.arange(n), [3, 4, 99]))
    found = parerg.dos(
        H,
        S if overlap else None,
        energies=energies,
        broadening=0.5,
        observables={"A": A},
        project={"few": [3, 4, 99]},
        method=method,
        accuracy=0.1,
    )
    expected = 2 * exact(H, S, energies, 0.5, A, (P @ S + S @ P) / 2)
    assert found.method == method
    assert_within_errors(found, expected)
    assert 2.5 * found.error.max() <= 0.102 * found.total.max()
    # A few orbitals are summed without random vectors.
    assert found.observable_errors["few"].max() < 5e-3 * expected[2].max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kshift", [None, on_all_ranks((0.3, 0, 0))])
def test_two_spins_with_an_overlap_on_a_mesh(method, kshift, comm):
    H, S, A = [crystal(0, 4), crystal(1, 4)], crystal(2, 4, float, True), crystal(3, 4, complex)
    energies = np.linspace(-2, 2, 5)

    def at(cell, k):
        terms = cell.value * np.exp(2j * np.pi * cell.shift[:, 0] * k)
        return sparse.coo_matrix((terms, (cell.row, cell.column)), (4, 4)).toarray()

    points = (np.arange(3) + (kshift or [0])[0]) / 3
    up, down = (
        np.mean([exact(at(h, k), at(S, k), energies, 1.0, at(A, k)) for k in points], axis=0)
        for h in H
    )
    found = parerg.dos(
        H,
        S,
        energies=energies,
        broadening=1.0,
        kmesh=3,
        kshift=kshift,
        spin_degeneracy=1,
        observables={"A": A},
        project="spin",
        method=method,
        accuracy=0.3,
        teams=comm.size if kshift else 1,
    )
    assert_within_errors(found, [*(up + down), up[0], down[0]])


def test_the_error_bars_cover_as_often_as_they_claim(monkeypatch):
    """A clean chain's states lie half in either half. Energies four widths apart have nearly
    independent errors, so three sets of random vectors make 900 trials."""
    n, width, deviations = 16_000, 0.003, []
    energies, half = 0.2 + 4 * width * np.arange(300), 1.0 * (np.arange(n) < n // 2)
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    expected = np.outer([2, 1], gaussians(eigenvalues, energies, width).sum(axis=0))
    H, seeds = lattice(f"chain:{n}", MPI.COMM_SELF), iter(range(3))
    monkeypatch.setattr(series, "random_signs", lambda *args: random_signs(*args[:3], next(seeds)))
    for _ in range(3):
        given = {"observables": {"half": half}, "method": "chebyshev", "accuracy": 0.3}
        values, errors = curves(
            found := parerg.dos(H, energies=energies, broadening=width, **given)
        )
        deviations.append(abs(values - expected) / errors)
    for reach in (1, 2):
        claimed = 2 * stats.t.cdf(reach, found.vectors - 1) - 1
        scatter = np.sqrt(claimed * (1 - claimed) / 900)
        assert (np.array(deviations) < reach).mean() == pytest.approx(claimed, abs=3 * scatter)


@pytest.mark.parametrize("method", METHODS)
def test_a_gap_is_empty_and_a_state_is_a_gaussian(method):
    H, energies = sparse.block_diag([[[0, 1], [1, 0]]] * 400), np.linspace(-1.5, 1.5, 61)
    found = parerg.dos(H, energies=energies, broadening=0.08, method=method)
    assert_within_errors(found, [800 * gaussians(np.array([-1.0, 1]), energies, 0.08).sum(axis=0)])
    assert 0 <= found.total[abs(energies) < 0.5].max() < 1e-4 * found.total.max()
    shape = found.total[40:] / found.total[50]
    assert_allclose(shape, np.exp(-0.5 * ((energies[40:] - 1) / 0.08) ** 2), atol=3e-4)


@pytest.mark.parametrize(
    ("length", "energies", "width", "method"),
    [
        (8, np.linspace(-4, 12, 41), 0.1, "dense"),
        (120, np.linspace(-4, 12, 161), 0.1, "chebyshev"),
        (60, np.linspace(2, 2.0001, 11), 1e-3, "poles"),
    ],
)
def test_the_cheapest_method_is_taken(length, energies, width, method):
    H = lattice(f"square:{length}x{length}", MPI.COMM_SELF)
    found = parerg.dos(H, energies=energies, broadening=width)
    chain = 2 * np.cos(np.pi * np.arange(1, length + 1) / (length + 1))
    eigenvalues = H.local[0, 0] + np.add.outer(chain, chain)
    expected = [2 * stats.norm.pdf(eigenvalues, e, width).sum() for e in energies]
    assert found.method == method
    assert_allclose(found.total, expected, atol=0.01 * max(expected))


@pytest.mark.parametrize("method", ["poles", "chebyshev"])
def test_one_state_in_a_gap_is_not_lost_among_the_errors_of_many(method):
    H, energies = sparse.diags(np.r_[np.tile([-1.0, 1.0], 5000), 0.1]), np.linspace(-0.2, 0.2, 9)
    found = parerg.dos(H, energies=energies, broadening=0.1, method=method)
    expected = 2 * stats.norm.pdf(energies, 0.1, 0.1)
    assert_allclose(found.total, expected, atol=0.002 * expected.max())


def test_sampling_gives_way_where_it_meets_few_states(monkeypatch):
    """Among 10,000 states, the window holds only the two of one dimer."""
    chain = lattice("chain:10000", MPI.COMM_SELF).local
    H = sparse.block_diag([chain, [[5, 0.01], [0.01, 5]]])
    monkeypatch.setattr(dos_methods.Inversion, "seconds", lambda *_: 5.0)
    rounds, one_round = [], dos_sampling.Sampling.one_round
    monkeypatch.setattr(
        dos_sampling.Sampling, "one_round", lambda *args: rounds.append(one_round(*args))
    )
    energies = np.linspace(4.5, 5.5, 101)
    found = parerg.dos(H, energies=energies, broadening=0.02)
    assert rounds and found.method == "poles"
    assert_within_errors(found, [2 * gaussians(np.array([4.99, 5.01]), energies, 0.02).sum(axis=0)])


@pytest.mark.collective
@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_goes_on_with_other_ranks(comm, folder, method, monkeypatch, command):
    monkeypatch.setattr(Clock, "is_due", lambda self: True)
    H, energies = [crystal(seed, 6) for seed in range(2)], np.array([0.0, 0.5])
    monkeypatch.setattr(eigenstates, "STACK_ELEMENTS", 1)
    points = 9 if method == "dense" else 2

    def stopped(ranks, limit):
        job, chances = prepare(H, mu=0, kmesh=points, comm=ranks), Chances(limit)
        asked = DosJob.of(projected(job, {"a": [0]}), energies, 2.0, 0.1, method, None)
        stop = lambda: chances.count == limit  # noqa: E731
        with pytest.raises(Stopped):
            compute_dos(asked, Supervision(folder, None, None, None, stop, chances))

    stopped(comm, 1)
    assert json.loads(command("info", folder, "--json").stdout)["options"]["mu"] is None
    on_root(comm, lambda: stopped(MPI.COMM_SELF, 5 if method == "chebyshev" else 2))
    found, first = parerg.resume(folder), np.diag(np.arange(6 * points) % 6 == 0)
    parts = [exact(unfolded(own, (points, 1, 1)), None, energies, 2.0, first) for own in H]
    assert found.resumed and found.method == method
    assert_within_errors(found, sum(parts) * 2 / points)
    assert found.error.max() < 0.04 * found.total.max()


@pytest.mark.collective
def test_the_command(command, folder):
    line = "--model graphene:3x3 --periodic --kmesh 2x2 --mu 0.5 --energies mu-1:mu+1:5"
    line += " --broadening 0.4 --project species --project a=1,3-4"
    files = "--output", folder / "dos.h5", "--checkpoint", folder / "run"
    found = json.loads(command("dos", *line.split(), *files, "--json").stdout)
    H = lattice("graphene:6x6", MPI.COMM_SELF, periodic=True).local.toarray()
    expected = 2 / 4 * exact(H, None, np.linspace(-0.5, 1.5, 5), 0.4)[0]
    assert_allclose([found["total"], found["observables"]["C"]], [expected] * 2, atol=1e-11)
    assert_allclose(found["observables"]["a"], expected / 6, atol=1e-11)
    with StoredFile(folder / "dos.h5") as stored:
        assert (
            SpectralDensity.from_stored(stored).observables["a"].tolist()
            == found["observables"]["a"]
        )
    table = np.loadtxt(command("resume", folder / "run").stdout.splitlines())
    assert_allclose(table[:, [0, 1, 5]].T, [found["energies"], expected, expected / 6], rtol=1e-7)


def test_the_first_file_format_opens(command):
    path = ROOT / "tests" / "samples" / "dos-1.h5"
    with StoredFile(path) as stored:
        found = SpectralDensity.from_stored(stored)
    expected = gaussians(np.array([1.0, 3.0]), found.energies, 0.5).sum(axis=0)
    assert_allclose([found.total, found.observables["left"]], [2 * expected, expected])
    assert "broadening  0.5" in command("info", path).stdout


def test_the_histogram_of_a_solve_leaves_the_gaps_of_the_nanotube_empty():
    H, S = (io.mmread(ROOT / "data" / "nanotube" / f"{name}.mtx.gz").toarray() for name in "HS")
    eigenvalues = linalg.eigvalsh(H, S)
    edges, values = parerg.solve(H, S, electrons=860, method="poles").dos
    for below in 429, np.diff(eigenvalues).argmax():
        low, high = eigenvalues[below : below + 2]
        inside = (low < edges[:-1]) & (edges[1:] < high)
        assert np.diff(edges)[inside].sum() > 0.8 * (high - low) and not values[inside].any()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--energies mu --broadening 1", "give --mu"),
        ("--energies 0:1 --broadening 1", "FROM:TO:COUNT"),
        ("--energies 1 --broadening -1", "not a positive number"),
        ("--energies 1 --broadening 1e-20", "lost in the rounding"),
        ("--energies 1 --broadening 1e-9 --method chebyshev", "the limit is 524,288"),
        ("--energies 1 --broadening 1 --accuracy 0", "accuracy must be"),
        ("--energies 1 --broadening 1 --method folded", "auto, chebyshev, dense, poles"),
        ("--energies 1 --broadening 1 --project a=5", "has atom 5, but there are 4"),
    ],
)
def test_refusals(command, line, cause):
    done = command("dos", "--model", "chain:4", "--quiet", *line.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr


@pytest.mark.parametrize("method", METHODS)
def test_an_indefinite_overlap_is_refused(method):
    with pytest.raises(InputError, match="positive definite"):
        parerg.dos(np.eye(2), np.array([[1, 2], [2, 1]]), energies=0, broadening=1, method=method)


@pytest.mark.parametrize("dtype", [np.float32, float, np.complex64, complex])
def test_column_dots(dtype):
    numbers = np.random.default_rng(0).normal(size=(3, 150, 37, 2))
    X, *others = (numbers @ [1, 1j if np.dtype(dtype).kind == "c" else 0]).astype(dtype)
    expected = (np.conj(others) * X.astype(complex)).real.sum(axis=1)
    assert_allclose(column_dots(X, others), expected, atol=200 * np.finfo(dtype).eps)

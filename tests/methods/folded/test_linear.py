"""Level 0 without blocks: shared probes, purification, and the states and edges of a gap."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.driver.execute import execute
from parerg.driver.job import prepare
from parerg.driver.supervise import run_supervised
from parerg.errors import Stopped
from parerg.linalg.chebyshev import recurrence
from parerg.linalg.graph.colouring import SHORTEST, ClumpGraph
from parerg.methods.folded.last_level.edges import gap_edges
from parerg.methods.folded.probing import panels, reach, rounds
from parerg.methods.folded.setup import plan
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI, PETSc
from tests.methods.folded import matrices as m
from tests.methods.turns import quick_on, turns
from tests.reference import (
    Exact,
    assert_band_edges,
    assert_promise,
    chain,
    check_promise,
    distribute,
)

pytestmark = pytest.mark.collective

N = 720


def salt(*sizes, levels=()):
    """Rock salt with no state within 1.2 of 0, but for sites whose energies are the `levels`."""
    onsite = 1.5 * (-1.0) ** np.indices(sizes).sum(axis=0).ravel()
    onsite[200 * np.arange(len(levels))] = levels
    return m.lattice(*sizes, disorder=0.6) + sparse.diags(onsite)


def molecules(count, level=None):
    """H and S of a ring of molecules with six orbitals, two of them far below the others."""
    rng = np.random.default_rng(0)
    sizes = (0, 0.25), (1, 0.03), (2, 0.004)
    S = sum(sparse.kron(sparse.eye(count, k=k), size * np.ones((6, 6))) for k, size in sizes)
    S = sparse.triu(S, 1, "csr")
    S.data *= rng.uniform(-1, 1, S.nnz)
    S = S + S.T + sparse.identity(6 * count)
    energies = np.tile([-30.0, -26, -9, -8, -7, -6], count)
    energies[:1] = level or energies[0]
    onsite = sparse.diags(energies)
    return 0.6 * (onsite @ S + S @ onsite) - 0.2 * onsite, S


HOT = {"filling": 0.4, "kT": 0.5}
PROBED = {
    "hot": lambda: (m.lattice(240, 3, disorder=1), HOT),
    "hot, given mu": lambda: (m.lattice(240, 3, disorder=1), {"mu": -0.4, "kT": 0.5}),
    "hot, complex": lambda: (m.with_flux(m.lattice(200, 2)), HOT),
    "hot, finer": lambda: (chain(N, 1), HOT | {"tol": 1e-8}),
    "hot, overlap": lambda: (chain(N, 1), HOT | {"S": m.overlap_of(chain(N))}),
    "hot, far entries": lambda: (chain(N, 1), HOT | {"pattern": sparse.eye(N, k=97)}),
    "gap": lambda: (m.shuffled(salt(240, 3)), {"filling": 0.5}),
    "gap, cool": lambda: (salt(240, 3), {"filling": 0.5, "kT": 0.004}),
    "gap, two channels": lambda: (
        [salt(360, 2), 1.2 * salt(360, 2)],
        {"filling": 0.5, "spin_degeneracy": 1},
    ),
    "levels in the gap": lambda: (salt(240, 3, levels=[-0.2, -1, -1.6]), {"electrons": N + 2}),
    "one electron more": lambda: (salt(360, 2), {"electrons": N + 1}),
}
PURIFIED = {
    "gap": lambda: (*molecules(100), {"electrons": 400}),
    "finer, given mu": lambda: (*molecules(60), {"mu": -18, "tol": 1e-8}),
    "a level in the gap": lambda: (*molecules(100, -19), {"electrons": 399}),
    "shuffled": lambda: (*map(m.shuffled, molecules(100)), {"electrons": 400}),
    "no overlap": lambda: (molecules(100)[0], None, {"electrons": 400}),
    "one electron more": lambda: (*molecules(100), {"electrons": 401}),
}


@cache
def probed(name):
    H, options = PROBED[name]()
    return H, {"tol": 1e-4} | options, Exact(H, **options)


@pytest.fixture
def colours(monkeypatch):
    """The number of colours in each round of probing."""
    counts, start = [], rounds.Probing._next_round

    def counted(*arguments):
        counts.append(len((found := start(*arguments)).done))
        return found

    monkeypatch.setattr(rounds.Probing, "_next_round", counted)
    return counts


@pytest.mark.parametrize("name", turns(PROBED))
def test_shared_probes_keep_the_promise(name, route, colours, comm):
    H, options, exact = probed(name)
    result = check_promise(H, exact=exact, comm=comm, **route("probes"), **options)
    assert colours[0] < exact.n / 2 or "far" in name
    assert not result.warnings
    if not name.startswith("hot"):
        assert_band_edges(result, exact)


@pytest.mark.parametrize("name", turns(PURIFIED))
def test_purification_keeps_the_promise(name, route, comm):
    H, S, options = PURIFIED[name]()
    exact, options = Exact(H, S, **options), {"tol": 1e-4, "energy_density": True} | options
    result = check_promise(H, S, exact=exact, comm=comm, **route("products"), **options)
    assert_band_edges(result, exact)
    found = result.gather(result.energy_density).tocoo()
    error = abs(found.data - exact.energy_density()[found.row, found.col]).max()
    assert error <= 0.2 * 2 * np.sqrt(options["tol"]) * exact.half_width


@quick_on(2)
def test_too_few_probes_are_noticed_and_more_are_added(route, colours, monkeypatch, comm):
    H, options, exact = probed("hot")
    monkeypatch.setattr(reach.Reach, "ball", lambda *_: (SHORTEST, 8))
    check_promise(H, exact=exact, comm=comm, **route("probes"), **options)
    assert len(colours) > 1
    assert colours == sorted(colours) and colours[-1] < N / 2


@quick_on(3)
def test_a_long_tail_that_no_exact_column_sees_is_noticed(route, colours, monkeypatch, comm):
    monkeypatch.setattr(plan, "LARGEST_LAST", 0)  # No window may take the metal's states.
    onsite = 3 * (-1.0) ** np.arange(N)
    onsite[280:400] = 0  # a metal between two of the spots
    H, options = m.lattice(N) + sparse.diags(onsite), {"mu": 0.1, "kT": 0.04, "tol": 1e-4}
    check_promise(H, comm=comm, **route("probes"), **options)
    assert len(colours) > 1


@pytest.mark.parametrize("teams", [1, 2])
def test_probing_stops_and_continues_on_other_ranks(teams, route, folder, monkeypatch, comm):
    H, options, exact = probed("hot")
    options, run, terms = options | route("probes"), panels.Panels._panel, []
    monkeypatch.setattr(panels, "SHORT_PANEL", 0)
    monkeypatch.setattr(panels, "PANEL_BYTES", 32)
    monkeypatch.setattr(recurrence, "PULSE", 2e4)  # so that it also stops inside a panel
    monkeypatch.setattr(panels.Panels, "_panel", lambda *a: terms.append(a[1].any()) or run(*a))

    def solve(ranks, fraction):
        terms.clear()
        job = prepare(H, teams=min(teams, ranks.size), comm=ranks, **options)
        return until(job, folder, fraction)

    assert not solve(comm, 0.3)
    assert not on_root(comm, lambda: solve(MPI.COMM_SELF, 0.7))
    result = solve(comm, 2)
    assert result.resumed
    assert_promise(result, exact)
    resumed = len(terms)
    terms.clear()
    parerg.solve(H, teams=min(teams, comm.size), comm=comm, **options)
    assert resumed < len(terms) / 2


@quick_on(2)
def test_a_purification_stops_and_continues_on_other_ranks(route, folder, comm):
    H, S, options = PURIFIED["gap"]()

    def solve(ranks, fraction):
        job = prepare(H, S, tol=1e-4, comm=ranks, **options, **route("products"))
        return until(job, folder, fraction)

    assert not solve(comm, 0.3)
    assert not on_root(comm, lambda: solve(MPI.COMM_SELF, 0.7))
    result = solve(comm, 2)
    assert result.resumed
    assert_promise(result, Exact(H, S, **options))


def until(job, folder, fraction):
    """The job's result, or None if it could be stopped at this `fraction` of level 0."""

    class Watch(parerg.Monitor):
        reached = False

        def tick(self, task, done, state=None):
            self.reached = state is not None and task == "level 0" and done >= fraction

    watch = Watch()
    try:
        return run_supervised(
            job, execute, checkpoint=folder, monitor=watch, stop_requested=lambda: watch.reached
        )
    except Stopped:
        return None


def test_petsc_does_most_flops_of_probing_in_its_distributed_product(route, comm):
    def flops():
        product = PETSc.Log.Event("MatMatMultNum", PETSc.Log.Class("Matrix"))
        return np.array([product.getPerfInfo()["flops"], PETSc.Log.getFlops()])

    H, options = m.lattice(8, 8, 8, periodic=True, disorder=1), HOT | {"tol": 1e-4}
    PETSc.Log.begin()
    before = flops()
    check_promise(H, comm=comm, **route("probes") | {"engine": "petsc"}, **options)
    products, total = comm.allreduce(flops() - before)
    assert 0.7 * total < products <= total


@quick_on(1)
def test_rows_of_one_colour_are_far_apart(comm):
    sites = np.random.default_rng(0).permutation(60 * 60)
    H = m.lattice(60, 60)[sites][:, sites] if comm.size == 1 else m.lattice(60, 60)
    sites = sites if comm.size == 1 else np.sort(sites)
    colours = np.concatenate(comm.allgather(ClumpGraph(distribute(H, comm)).colours(6 * SHORTEST)))
    x, y = np.divmod(sites, 60)
    first, second = np.nonzero(np.triu(colours[:, None] == colours, 1))
    assert np.hypot(x[first] - x[second], y[first] - y[second]).min() > 5
    assert colours.max() < 400


@pytest.mark.parametrize(
    ("H", "inside"),
    [
        (salt(100, 3), 0.3),
        (salt(100, 3, levels=[-1]), -1.0),
        (chain(300), 5.0),
        (sparse.diags(np.arange(300.0) % 3), 0.5),
    ],
    ids=["bands", "a lone level", "nothing above", "three levels"],
)
def test_the_edges_of_a_gap(H, inside, comm):
    energies = np.linalg.eigvalsh(H.toarray())
    bounds = energies[0] - 0.1, energies[-1] + 0.1
    found = gap_edges(distribute(H, comm), bounds, inside, 1e-3, lambda: None)
    exact = max(energies[energies < inside]), min(energies[energies > inside], default=None)
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kT", [0, 0.36])
def test_a_cube_against_its_closed_form(kT, colours, comm):
    side, mass = 24, 1.5 * (not kT)
    signs = (-1.0) ** np.indices((side,) * 3).sum(axis=0).ravel()
    H = m.lattice(side, side, side, periodic=True) + sparse.diags(mass * signs)
    band = -2 * sum(np.ix_(*[np.cos(2 * np.pi * np.arange(side) / side)] * 3))
    energies = np.hypot(band, mass)
    sign = np.tanh(energies / (2 * kT)) if kT else 1
    hop = np.fft.ifftn(-sign * band / np.maximum(energies, 1e-30) / 2).real[1, 0, 0]
    onsite = 0.5 - signs * np.mean(sign * mass / np.maximum(energies, 1e-30)) / 2
    options = {"filling": 0.5, "spin_degeneracy": 1, "kT": kT, "tol": 1e-4}
    result = parerg.solve(H, method="folded", comm=comm, **options)

    row, column, found = result.density.entries()
    assert abs(found - np.where(row == column, onsite[row], hop)).max() <= 2e-3
    assert abs(result.band_energy + np.sum(sign * energies) / 2) <= result.error_estimate
    assert result.converged and sum(colours) < side**3 / 2

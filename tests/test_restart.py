"""Every method is stopped again and again, and continued on other numbers of ranks."""

import os
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from parerg.driver.execute import execute
from parerg.driver.job import prepare
from parerg.driver.supervise import run_supervised
from parerg.errors import InputError, Stopped
from parerg.io.checkpoint import layout
from parerg.methods.contract import Monitor
from parerg.methods.folded.projection import sweep
from parerg.methods.folded.setup import loewdin
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI
from tests.reference import Exact, assert_promise

pytestmark = pytest.mark.collective
slow = pytest.mark.slow


def wire(n, phase=1.0):
    noise = np.random.default_rng(1).uniform(-0.1, 0.1, n)
    return sparse.diags([-np.conj(phase), noise, -phase], [-1, 0, 1], (n, n)).tocsr()


class Chances(Monitor):
    """Counts the points at which a run has more to save, and asks for a stop at the `limit`th."""

    def __init__(self, limit=None):
        self.count, self.limit, self.last = 0, limit, None

    def tick(self, task, fraction, state=None):
        if state is not None:
            self.count += self.last not in (None, (task, fraction))
            self.last = task, fraction

    def level(self, level, state):
        self.count, self.last = self.count + 1, None

    def run(self, job, folder):
        return run_supervised(
            job,
            execute,
            checkpoint=folder,
            monitor=self,
            stop_requested=lambda: self.count == self.limit,
        )


def in_stages(make, folder, comm, stages):
    """Stop on all ranks and on one in turn, and finish on all. Give that and a straight run."""
    whole = Chances()
    straight = whole.run(make(comm), folder / "straight")

    def stage(ranks):
        try:
            Chances(max(1, whole.count // (stages + 1))).run(make(ranks), folder / "staged")
        except Stopped:
            return 1
        return 0

    stops = sum(
        on_root(comm, lambda: stage(MPI.COMM_SELF)) if k % 2 else stage(comm) for k in range(stages)
    )
    assert stops >= 1
    last = Chances()
    result = last.run(make(comm), folder / "staged")
    assert result.resumed and not straight.resumed
    assert last.count < whole.count
    levels = filter(layout.is_level, layout.names(folder / "staged"))
    assert list(levels) == [layout.level_name(k) for k in range(len(result.levels))]
    return result, straight


@pytest.mark.parametrize(
    "method",
    ["erg", *(pytest.param(name, marks=slow) for name in ("foe", "feshbach", "mean-field"))],
)
def test_the_papers_methods_give_what_a_straight_run_gives(comm, folder, method):
    def make(ranks):
        return prepare(wire(150), electrons=130, method=method, comm=ranks)

    result, straight = in_stages(make, folder, comm, 3)
    assert result.band_energy == pytest.approx(straight.band_energy, rel=1e-9)
    assert abs(result.gather(result.density) - straight.gather(straight.density)).max() < 1e-7


CASES = ("wire", "sheet", "overlap", "complex", "hot", "two")


@pytest.mark.parametrize(
    ("case", "stages", "engine"),
    [
        ("wire", 3, "auto"),
        *(pytest.param(case, 7, e, marks=slow) for case in CASES for e in ("auto", "petsc")),
    ],
)
def test_folded_keeps_its_promise(comm, folder, monkeypatch, case, stages, engine):
    monkeypatch.setattr(sweep, "CHUNK_BYTES", 2**18)
    n = 1000
    H = [wire(n, np.exp(0.3j) if case == "complex" else 1.0)]
    H += [0.9 * H[0]] * (case == "two")
    if case == "sheet":
        H = [sparse.kronsum(wire(25), wire(40))]
    S = sparse.diags([0.1, 1.0, 0.1], [-1, 0, 1], (n, n)) if case == "overlap" else None
    options = {"filling": 0.44, "kT": 0.002 * (case == "hot"), "energy_density": True, "states": 2}

    def make(ranks):
        return prepare(H, S, method="folded", engine=engine, comm=ranks, **options)

    result, straight = in_stages(make, folder, comm, stages)
    assert_promise(result, Exact(H, S, **options))
    for found, expected in zip(result.channels, straight.channels, strict=True):
        difference = result.gather(found.energy_density) - result.gather(expected.energy_density)
        assert abs(difference).max() < 4e-5
        energies = found.eigenpairs.energies
        np.testing.assert_allclose(energies, expected.eigenpairs.energies, atol=2e-4, rtol=0)


class StopsAt(Monitor):
    """Asks for a stop at the first chance to save from this point on."""

    def __init__(self, task, fraction):
        self.task, self.fraction, self.reached = task, fraction, False

    def tick(self, task, fraction, state=None):
        self.reached = state is not None and task == self.task and fraction >= self.fraction


def run_until(job, folder, task, fraction):
    at = StopsAt(task, fraction)
    try:
        return run_supervised(
            job, execute, checkpoint=folder, monitor=at, stop_requested=lambda: at.reached
        )
    except Stopped:
        return None


def test_a_deeper_levels_blocks_continue_on_other_ranks(comm, folder, monkeypatch):
    monkeypatch.setattr(sweep, "CHUNK_BYTES", 2**18)
    n = 8500
    H = sparse.diags([-1.0, -1.0], [-1, 1], (n, n))

    def run(ranks, *point):
        return run_until(prepare(H, filling=0.5, method="folded", comm=ranks), folder, *point)

    assert not run(comm, "level 1", 0.2)
    assert not on_root(comm, lambda: run(MPI.COMM_SELF, "level 1", 0.6))
    result = run(comm, "never", 0.0)
    exact = -4 * np.cos(np.pi * np.arange(1, n // 2 + 1) / (n + 1)).sum()
    assert result.resumed and abs(result.band_energy - exact) < 4e-8 * n
    assert abs(result.gather(result.density).diagonal() - 1).max() < 1e-5


@pytest.mark.parametrize("phase", [1.0, pytest.param(np.exp(0.3j), marks=slow)])
def test_no_step_of_the_overlaps_inverse_root_is_done_twice(comm, folder, monkeypatch, phase):
    n, steps, iterate = 450, [], loewdin.inverse_sqrt
    H, S = [wire(n, phase), 0.9 * wire(n)], sparse.diags([0.3, 1.0, 0.3], [-1, 0, 1], (n, n))

    def counting(algebra, S, lowest, highest, on_step, now):
        return iterate(
            algebra, S, lowest, highest, lambda it: steps.append(it.steps) or on_step(it), now
        )

    def run(ranks, *point):
        return run_until(prepare(H, S, filling=0.44, method="folded", comm=ranks), folder, *point)

    monkeypatch.setattr(loewdin, "inverse_sqrt", counting)
    points = [("preparing", x) for x in (0.1, 0.6, 1.0)] + [("level 0", 0.0), ("level 1", 0.0)]
    for k, point in enumerate(points):
        alone = k % 2 == 1
        assert not (
            on_root(comm, partial(run, MPI.COMM_SELF, *point)) if alone else run(comm, *point)
        )
    assert_promise(run(comm, "never", 0.0), Exact(H, S, filling=0.44))
    steps = comm.bcast(steps)
    assert steps == 2 * list(range(1, len(steps) // 2 + 1)) and len(steps) >= 6


def test_a_finished_run_gives_its_result_without_solving(comm, folder):
    job = prepare(wire(40), electrons=30, method="dense", comm=comm)
    first = run_supervised(job, execute, checkpoint=folder)
    again = run_supervised(job, pytest.fail, checkpoint=folder)
    assert again.summary() == {**first.summary(), "resumed": True}
    assert (again.gather(again.density) != first.gather(first.density)).nnz == 0
    assert "level-000.h5" in os.listdir(folder)
    for H, electrons, cause in [(wire(40), 32, "electrons is"), (-wire(40), 30, "matrices differ")]:
        other = prepare(H, electrons=electrons, method="dense", comm=comm)
        with pytest.raises(InputError, match=cause):
            run_supervised(other, pytest.fail, checkpoint=folder)

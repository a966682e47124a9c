"""How `auto` chooses, falls back and resumes, and the refusal of a run that cannot fit."""

from dataclasses import replace

import numpy as np
import pytest

import parerg
from parerg.driver.execute import execute, predict
from parerg.driver.job import prepare
from parerg.driver.supervise import run_supervised
from parerg.methods import folded, poles
from parerg.methods.contract import Estimate
from parerg.methods.registry import METHODS
from parerg.parallel.memory import Memory
from tests.reference import (
    Exact,
    assert_promise,
    chain,
    check_promise,
    random_hermitian,
    slow_in_parallel,
)

pytestmark = pytest.mark.collective

H = chain(400, 0.5)


@pytest.fixture
def costs(monkeypatch):
    """Set the seconds and bytes of the methods, on a machine that has 100 bytes free."""

    def set_costs(of_dense, of_folded, of_poles=(1e3, 1e3)):
        for name, (seconds, size) in {
            "dense": of_dense,
            "folded": of_folded,
            "poles": of_poles,
        }.items():
            changed(monkeypatch, name, estimate=lambda _, e=Estimate(seconds, size, 1): e)  # noqa: B008

    monkeypatch.setattr("parerg.methods.contract.available", lambda _: Memory(100, 100))
    return set_costs


def changed(monkeypatch, name, **fields):
    monkeypatch.setitem(METHODS, name, replace(METHODS[name], **fields))


@pytest.mark.parametrize(("matrix", "method"), [(chain(50), "dense"), (chain(20000), "poles")])
def test_clear_cases(matrix, method):
    assert predict(prepare(matrix, filling=0.5)).method == method


@pytest.mark.parametrize(
    ("of_dense", "of_folded", "of_poles", "method", "fits"),
    [
        ((1, 50), (2, 10), (2, 10), "dense", True),
        ((3, 50), (2, 10), (2.5, 10), "poles", True),
        ((5, 50), (2, 60), (6, 10), "folded", True),
        ((0.001, 500), (2, 10), (1, 200), "folded", True),
        ((3, 50), (1, 200), (1, 200), "dense", True),
        ((1, 500), (2, 200), (1, 300), "folded", False),
    ],
)
def test_the_fastest_of_those_that_fit(of_dense, of_folded, of_poles, method, fits, costs):
    costs(of_dense, of_folded, of_poles)
    plan = predict(prepare(H, filling=0.5))
    assert (plan.method, plan.fits) == (method, fits)


def test_a_small_full_matrix_is_not_even_surveyed():
    job = prepare(np.ones((250, 250)), filling=0.5)  # small for a complex PETSc too
    assert list(predict(job).estimates) == ["dense"]
    assert list(predict(job, thorough=True).estimates) == ["dense", "poles", "folded"]


@slow_in_parallel
def test_a_run_that_cannot_fit_does_not_start():
    with pytest.raises(parerg.ParergError, match=r"dense needs about .* GB .* or method poles"):
        parerg.solve(chain(10**6), filling=0.5, method="dense")


def failing(*_):
    raise parerg.AccuracyError("too hard")


@slow_in_parallel
def test_auto_falls_back_to_dense_if_that_fits(costs, monkeypatch):
    run = folded.run
    for fault in (lambda *args: replace(run(*args), converged=False), failing):
        changed(monkeypatch, "folded", run=fault)
        costs((9, 50), (1, 10))
        assert check_promise(H, filling=0.4).method == "dense"
    costs((9, 500), (1, 10))
    with pytest.raises(parerg.AccuracyError, match="too hard"):
        parerg.solve(H, filling=0.4)


@slow_in_parallel
def test_auto_turns_to_poles_for_what_folded_leaves_open(costs, monkeypatch):
    changed(
        monkeypatch, "folded", run=lambda *args: replace(folded.run(*args), homo=None, lumo=None)
    )
    costs((99, 50), (1, 10), (9, 10))
    assert check_promise(H, filling=0.4).method == "poles"
    changed(monkeypatch, "poles", run=lambda *args: replace(poles.run(*args), converged=False))
    assert check_promise(H, filling=0.4).method == "dense"


class StopAfterALevel(parerg.Monitor):
    done = False

    def level(self, level, state):
        self.done = True


@pytest.mark.parametrize("matrix", [H, H + 0.05 * random_hermitian(400, dtype=complex)])
@pytest.mark.parametrize("method", ["folded", "poles"])
def test_auto_continues_with_the_method_that_began(matrix, method, costs, folder):
    job, watcher = prepare(matrix, filling=0.4), StopAfterALevel()
    costs((9, 50), (1, 10), (0.1 if method == "poles" else 9, 10))
    with pytest.raises(parerg.Stopped):
        run_supervised(
            job,
            execute,
            checkpoint=folder / "run",
            monitor=watcher,
            stop_requested=lambda: watcher.done,
        )
    costs((0.001, 50), (1, 10), (1, 10))
    result = parerg.solve(matrix, filling=0.4, checkpoint=folder / "run")
    assert (result.method, result.resumed, result.levels[0].dim) == (method, True, 400)
    assert_promise(result, Exact(matrix, filling=0.4))


def test_folded_does_not_continue_from_dense(costs, folder, comm):
    costs((1, 50), (9, 10))
    assert parerg.solve(H, filling=0.4, checkpoint=folder / "run").method == "dense"
    if comm.rank == 0:
        (folder / "run" / "finished.h5").unlink()
    comm.barrier()
    costs((9, 50), (1, 10))
    assert check_promise(H, filling=0.4, checkpoint=folder / "run").method == "folded"

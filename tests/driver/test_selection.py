"""How `auto` chooses, falls back and resumes, and the refusal of a run that cannot fit."""

from dataclasses import replace

import numpy as np
import pytest

import parerg
from parerg.driver import selection
from parerg.driver.execute import execute, predict
from parerg.driver.job import prepare
from parerg.driver.supervise import run_supervised
from parerg.methods import dense, folded
from parerg.methods.contract import Estimate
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
    """Set the seconds and bytes of the two methods, on a machine that has 100 bytes free."""

    def set_costs(of_dense, of_folded):
        for module, (seconds, size) in ((dense, of_dense), (folded, of_folded)):
            monkeypatch.setattr(module, "estimate", lambda _, e=Estimate(seconds, size, 1): e)  # noqa: B008

    monkeypatch.setattr(selection, "available", lambda _: Memory(100, 100))
    return set_costs


@pytest.mark.parametrize(("matrix", "method"), [(chain(50), "dense"), (chain(20000), "folded")])
def test_clear_cases(matrix, method):
    assert predict(prepare(matrix, filling=0.5)).method == method


@pytest.mark.parametrize(
    ("of_dense", "of_folded", "method", "fits"),
    [
        ((1, 50), (2, 10), "dense", True),
        ((3, 50), (2, 60), "folded", True),
        ((0.001, 500), (2, 10), "folded", True),
        ((3, 50), (2, 200), "dense", True),
        ((1, 500), (2, 200), "folded", False),
    ],
)
def test_the_faster_of_those_that_fit(of_dense, of_folded, method, fits, costs):
    costs(of_dense, of_folded)
    plan = predict(prepare(H, filling=0.5))
    assert (plan.method, plan.fits) == (method, fits)


def test_a_small_full_matrix_is_not_even_surveyed():
    assert list(predict(prepare(np.ones((900, 900)), filling=0.5)).estimates) == ["dense"]


@slow_in_parallel
def test_a_run_that_cannot_fit_does_not_start():
    with pytest.raises(parerg.ParergError, match=r"dense needs about .* GB .* or method folded"):
        parerg.solve(chain(10**6), filling=0.5, method="dense")


def failing(*_):
    raise parerg.AccuracyError("too hard")


@slow_in_parallel
def test_auto_falls_back_to_dense_if_that_fits(costs, monkeypatch):
    run = folded.run
    for fault in (lambda *args: replace(run(*args), converged=False), failing):
        monkeypatch.setattr(folded, "run", fault)
        costs((9, 50), (1, 10))
        assert check_promise(H, filling=0.4).method == "dense"
    costs((9, 500), (1, 10))
    with pytest.raises(parerg.AccuracyError, match="too hard"):
        parerg.solve(H, filling=0.4)


class StopAfterALevel(parerg.Monitor):
    done = False

    def level(self, level, state):
        self.done = True


@pytest.mark.parametrize("matrix", [H, H + 0.05 * random_hermitian(400, dtype=complex)])
def test_auto_continues_what_folded_began(matrix, costs, folder):
    job, watcher = prepare(matrix, filling=0.4), StopAfterALevel()
    costs((9, 50), (1, 10))
    with pytest.raises(parerg.Stopped):
        run_supervised(
            job,
            execute,
            checkpoint=folder / "run",
            monitor=watcher,
            stop_requested=lambda: watcher.done,
        )
    costs((0.001, 50), (1, 10))
    result = parerg.solve(matrix, filling=0.4, checkpoint=folder / "run")
    assert (result.method, result.resumed, result.levels[0].dim) == ("folded", True, 400)
    assert_promise(result, Exact(matrix, filling=0.4))


def test_folded_does_not_continue_from_dense(costs, folder, comm):
    costs((1, 50), (9, 10))
    assert parerg.solve(H, filling=0.4, checkpoint=folder / "run").method == "dense"
    if comm.rank == 0:
        (folder / "run" / "finished.h5").unlink()
    comm.barrier()
    costs((9, 50), (1, 10))
    assert check_promise(H, filling=0.4, checkpoint=folder / "run").method == "folded"

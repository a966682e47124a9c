"""A run continues from any state that it offered, on any number of ranks."""

import json
from copy import deepcopy

import numpy as np
import pytest

from parerg import InputError, Monitor
from parerg.driver.execute import execute
from parerg.driver.job import prepare
from parerg.methods.contract import PaperParameters
from parerg.parallel.runtime import MPI
from tests.reference import chain, dense, random_overlap

pytestmark = pytest.mark.collective


class Joined:
    """A `Stored` in memory."""

    def __init__(self, state, comm):
        self.meta = json.loads(json.dumps(state.meta, allow_nan=False))
        pieces = comm.allgather(deepcopy(state.arrays))
        self.arrays = {name: np.concatenate([p[name] for p in pieces]) for name in state.arrays}

    def read(self, name, start=0, stop=None):
        return self.arrays[name][start:stop].copy()


class Recorder(Monitor):
    """Keeps what a checkpoint would hold after each level, and part-way through each task."""

    def __init__(self, comm, saved=(), partial=None):
        self.comm, self.saved, self.partial = comm, saved, partial
        self.finished, self.moments, self.fractions = list(saved), {}, {}

    def tick(self, task, fraction, state=None):
        if state is not None:
            before = self.fractions.setdefault(task, set())
            fresh = not before or max(before) < 0.5 <= fraction
            before.add(fraction)
            if fresh:
                self.moments[task] = list(self.finished), Joined(state(), self.comm)

    def level(self, level, state):
        assert level.index == len(self.finished)
        self.finished.append((level, Joined(state(), self.comm)))
        self.moments[f"after level {level.index}"] = list(self.finished), None


def run(method, comm, saved=(), partial=None):
    own = {"radius": 8} if method == "foe" else {"q": 2.0, "max_levels": 2}
    paper = PaperParameters(beta0=3.0, order=12, cut=1e-4 if method == "foe" else 0.05, **own)
    S = (random_overlap(100) + 3 * np.eye(100)) / 4
    job = prepare(chain(100, 0.5), S, electrons=77, method=method, paper=paper, comm=comm)
    recorder = Recorder(comm, saved, partial)
    return execute(job, recorder), recorder


def assert_same(result, expected):
    np.testing.assert_allclose(dense(result.density), dense(expected.density), atol=1e-8)
    assert result.mu == pytest.approx(expected.mu, abs=1e-8)
    assert [level.dim for level in result.levels] == [level.dim for level in expected.levels]
    assert result.warnings == expected.warnings


def continue_from(tasks, method, writers, readers):
    expected, first = run(method, writers)
    for task in tasks or first.moments:
        result, second = run(method, readers, *first.moments[task])
        assert_same(result, expected)
        if task.endswith(("moments", "G", "Delta")) and max(first.fractions[task]) > 0:
            assert min(second.fractions[task] - {0.0}) > 0.5, "the work was repeated"


def test_one_rank_continues_from_all(comm):
    tasks = ["level 0: G", "after level 0", "level 1: self-energy", "density, level 1: Delta"]
    continue_from(tasks, "feshbach", comm, MPI.COMM_SELF)


def test_all_ranks_continue_from_one(comm):
    continue_from(["level 0: moments", "density, level 0: Delta"], "foe", MPI.COMM_SELF, comm)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["foe", "erg", "mean-field", "feshbach"])
def test_every_task_can_be_continued(comm, method):
    continue_from(None, method, comm, MPI.COMM_SELF)
    continue_from(None, method, MPI.COMM_SELF, comm)


def test_a_later_format_is_refused(comm):
    saved, _ = run("foe", comm)[1].moments["after level 0"]
    saved[0][1].meta["version"] += 1
    with pytest.raises(InputError, match="cannot read"):
        run("foe", comm, saved)

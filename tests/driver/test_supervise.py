"""The supervisor and the checkpoint folder, under a toy method whose answer has a closed form."""

import errno
import os
import threading
import time
from contextlib import closing

import h5py
import numpy as np
import pytest

from parerg.driver.supervise import Schedule, Supervisor
from parerg.errors import InputError, ParergError, Stopped
from parerg.io.checkpoint import folder as folder_module
from parerg.io.checkpoint import layout, lock
from parerg.io.checkpoint.folder import Checkpoint, open_problem
from parerg.methods.contract import Level, Monitor, State
from parerg.parallel.comm import even_cuts, on_root
from parerg.parallel.runtime import MPI

pytestmark = pytest.mark.collective

N, LEVELS, STEPS = 500, 3, 3
ALL_STEPS = LEVELS * STEPS
LEVEL_FILES = [f"level-00{index}.h5" for index in range(LEVELS)]


class Toy:
    """Each step takes x to 2 x + 1. `steps` counts those that the last run made."""

    def __init__(self, path, comm, first=0.0, **options):
        self.path, self.comm = path, comm
        self.start, self.stop = even_cuts(N, comm.size)[comm.rank : comm.rank + 2]
        self.x = first + np.arange(self.start, self.stop, dtype=float)
        self.problem = State({"options": options, "provenance": comm.size}, {"x": self.x})

    def method(self, monitor):
        x, done = self.x, 0
        if monitor.saved:
            x = monitor.saved[-1][1].read("x", self.start, self.stop)
        if monitor.partial:
            x, done = monitor.partial.read("x", self.start, self.stop), monitor.partial.meta["done"]
        for index in range(len(monitor.saved), LEVELS):
            for step in range(done + 1, STEPS + 1):
                x = 2 * x + 1
                self.steps += 1
                monitor.tick("doubling", step / STEPS, self.state(x, step))
            monitor.level(Level(index, N, 1, 1.0, 0.5, 0.1), self.state(x, 0))
            done = 0
        return x

    @staticmethod
    def state(x, done):
        return lambda: State({"done": done}, {"x": x})

    def run(self, stop_after=None, schedule=None, listener=None, method=None):
        def stop():
            return self.comm.rank == self.comm.size - 1 and self.steps == stop_after

        self.steps = 0
        with (
            closing(Checkpoint(self.path, self.problem, self.comm)) as checkpoint,
            Supervisor(checkpoint, self.problem, schedule or Schedule(), stop, listener) as monitor,
        ):
            return (method or self.method)(monitor)

    def interrupt(self, steps, **options):
        with pytest.raises(Stopped, match="on request"):
            self.run(steps, **options)

    def finish(self, **options):
        np.testing.assert_array_equal(self.run(**options), (self.x + 1) * 2**ALL_STEPS - 1)
        return self.steps


@pytest.fixture
def toy(comm, folder):
    return Toy(folder / "a run", comm)


def listing(toy):
    toy.comm.barrier()
    return on_root(toy.comm, lambda: sorted(os.listdir(toy.path)))


def snapshot(toy):
    def read():
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in toy.path.iterdir()}

    return on_root(toy.comm, read)


def damage(toy, name, how="flip"):
    def change():
        data = bytearray((toy.path / name).read_bytes())
        data[-3] ^= 16
        (toy.path / name).write_bytes(data if how == "flip" else data[: len(data) // 2])

    toy.comm.barrier()
    on_root(toy.comm, change)


@pytest.mark.parametrize("steps", [0, 2, 3, 7])
def test_a_request_on_one_rank_loses_no_step(toy, steps):
    toy.interrupt(steps)
    assert toy.finish() == ALL_STEPS - steps
    assert listing(toy) == [*LEVEL_FILES, "lock", "problem.h5"]


def test_other_numbers_of_ranks_continue(toy, comm):
    toy.interrupt(2)
    on_root(comm, lambda: Toy(toy.path, MPI.COMM_SELF).interrupt(3))
    assert toy.finish() == ALL_STEPS - 5


def test_the_problem_is_kept(toy, comm):
    with pytest.raises(InputError, match="holds no checkpoint"), open_problem(toy.path, comm):
        pass
    toy.interrupt(0)
    with open_problem(toy.path, comm) as stored:
        assert stored.meta == toy.problem.meta
        np.testing.assert_array_equal(stored.read("x"), np.arange(N))


@pytest.mark.parametrize(
    ("name", "how", "kept"),
    [
        ("partial.h5", "flip", 7),
        ("level-001.h5", "cut", 3),
        ("level-000.h5", "flip", 0),
        ("problem.h5", "cut", 8),
    ],
)
def test_damage_is_named_and_the_last_good_state_used(toy, comm, caplog, name, how, kept):
    toy.interrupt(8, schedule=Schedule(interval=0))
    damage(toy, name, how)
    assert toy.finish() == ALL_STEPS - kept
    assert caplog.text.count(f"{name} is damaged") == (comm.rank == 0)
    assert set(listing(toy)) == {*LEVEL_FILES, "lock", "problem.h5", f"{name}.damaged"}


def test_a_level_of_another_attempt_is_not_used(toy, comm):
    other = Toy(toy.path.with_name("other"), comm)
    other.finish()
    toy.interrupt(4)
    on_root(comm, lambda: os.replace(other.path / LEVEL_FILES[1], toy.path / LEVEL_FILES[1]))
    assert toy.finish() == ALL_STEPS - 4


def test_a_repeated_level_and_a_restart_remove_what_they_void(toy):
    def repeat(monitor):
        assert [level for level, _ in monitor.saved] == [
            Level(index, N, 1, 1.0, 0.5, 0.1) for index in range(LEVELS)
        ]
        monitor.level(monitor.saved[1][0], toy.state(toy.x, 0))

    toy.finish()
    toy.run(method=repeat)
    assert listing(toy) == [*LEVEL_FILES[:2], "lock", "problem.h5"]
    toy.run(method=lambda monitor: monitor.restart("a test"))
    assert toy.finish() == ALL_STEPS


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"first": 1e-13}, "the matrices differ"), ({"tol": 1e-4}, "tol is null there and 0.0001")],
)
def test_another_problem_is_refused_and_nothing_touched(toy, comm, change, cause):
    toy.interrupt(4)
    damage(toy, "problem.h5", "cut")
    before = snapshot(toy)
    with pytest.raises(InputError, match=cause):
        Toy(toy.path, comm, **change).run()
    assert snapshot(toy) == before


def test_a_later_format_and_another_petsc_are_refused(toy, comm, monkeypatch):
    def from_the_future():
        with h5py.File(toy.path / "partial.h5", "r+") as file:
            file.attrs["version"] = layout.VERSION + 1

    toy.interrupt(1)
    monkeypatch.setattr(folder_module, "_SCALARS", "quaternion")
    with pytest.raises(InputError, match="this one is quaternion"):
        toy.run()
    comm.barrier()
    on_root(comm, from_the_future)
    with pytest.raises(InputError, match="use a newer parerg"):
        toy.run()


def test_a_file_is_no_folder(toy, comm):
    on_root(comm, toy.path.touch)
    with pytest.raises(InputError, match="Not a directory"):
        toy.run()


def test_a_second_job_is_kept_out(toy, comm, monkeypatch):
    def intrude(monitor):
        with pytest.raises(InputError, match=r"in use by .*process \d+"):
            Toy(toy.path, comm).run()
        return toy.method(monitor)

    monkeypatch.setattr(lock, "GRACE", 0.01)
    toy.finish(method=intrude)


def test_a_job_that_lost_the_folder_writes_no_more(toy, comm):
    def lose(monitor):
        record = '{"host": "node7", "pid": 1, "job": "42"}'
        on_root(comm, lambda: (toy.path / "lock").write_text(record))
        return toy.method(monitor)

    with pytest.raises(ParergError, match="taken over by job 42"):
        toy.run(method=lose)
    assert listing(toy) == ["lock", "problem.h5"]


def test_only_its_own_drafts_are_cleared(toy, comm):
    toy.interrupt(0)
    for name in (".level-000.h5.0123abcd.tmp", ".density.h5.0123abcd.tmp"):
        on_root(comm, (toy.path / name).touch)
    toy.interrupt(0)
    assert listing(toy) == [".density.h5.0123abcd.tmp", "lock", "problem.h5"]


def test_the_run_goes_on_while_the_disk_works(toy, comm, monkeypatch):
    disk, fsync = threading.Event(), os.fsync

    def method(monitor):
        if comm.rank == comm.size - 1:
            monkeypatch.setattr(os, "fsync", lambda fd: disk.wait(20) and fsync(fd))
        x = toy.method(monitor)
        assert not set(listing(toy)) & set(LEVEL_FILES)
        disk.set()
        return x

    toy.interrupt(0)
    monkeypatch.setattr(folder_module, "_BACKGROUND_BYTES", 0)
    toy.finish(method=method, schedule=Schedule(interval=0))
    assert listing(toy) == [*LEVEL_FILES, "lock", "problem.h5"]
    assert toy.finish() == 0


@pytest.mark.parametrize("background", [0, 2**30])
def test_a_save_that_fails_is_not_called_a_stop(toy, comm, monkeypatch, background):
    def full(_):
        raise OSError(errno.ENOSPC, "")

    def method(monitor):
        if comm.rank == comm.size - 1:
            patch.setattr(os, "fsync", full)
        return toy.method(monitor)

    toy.interrupt(4)
    with monkeypatch.context() as patch, pytest.raises(ParergError, match="No space") as failure:
        patch.setattr(folder_module, "_BACKGROUND_BYTES", background)
        toy.run(stop_after=1, method=method)
    assert failure.value.status == 1
    assert not [name for name in listing(toy) if name.endswith(".tmp")]
    assert toy.finish() == ALL_STEPS - 4


@pytest.mark.parametrize(("step", "limit"), [(10, 60), (1, 12), (3000, 20000)])
def test_the_time_limit_is_kept_but_not_wasted(toy, step, limit):
    toy.steps = 0
    schedule = Schedule(max_time=limit, clock=lambda: step * toy.steps)
    with pytest.raises(Stopped, match="before the time limit; progress is saved"):
        toy.run(schedule=schedule)
    made = toy.steps
    assert limit / 2 <= step * made <= limit - step / 2  # room for a step of 1.5 times the others
    assert toy.finish() == ALL_STEPS - made


def test_the_interval_bounds_what_a_crash_loses(toy):
    class Crash(Monitor):
        def tick(self, task, fraction, state=None):
            if toy.steps == 6:
                raise ZeroDivisionError

    toy.steps = 0
    with pytest.raises(ZeroDivisionError):
        toy.run(schedule=Schedule(clock=lambda: 200.0 * toy.steps), listener=Crash())
    assert toy.finish() == ALL_STEPS - 5


def test_a_run_that_ends_where_it_cannot_save_still_gains(toy):
    def method(monitor):
        for toy.steps in range(1, 51):
            monitor.tick("sampling", toy.steps / 50, toy.state(toy.x, toy.steps))
        toy.steps = 99
        monitor.tick("diagonalising", 0)

    toy.steps = 0
    with pytest.raises(Stopped, match="progress is saved"):
        toy.run(method=method, schedule=Schedule(max_time=100, clock=lambda: toy.steps))
    assert toy.run(method=lambda monitor: monitor.partial.meta["done"]) == 40


def test_a_long_last_step_is_not_thrown_away(toy):
    def diagonalise(monitor):
        monitor.tick("diagonalising", 0)
        toy.steps = 60
        monitor.level(Level(0, N, 0, 1.0, 0.5, 60), lambda: State({}, {}))
        monitor.tick("summing", 0)
        toy.steps = 95
        monitor.tick("summing", 0.5)

    toy.steps = 0
    with pytest.raises(Stopped, match="before the time limit"):
        toy.run(method=diagonalise, schedule=Schedule(max_time=100, clock=lambda: toy.steps))
    assert toy.steps == 95


def test_much_work_is_on_the_disk_before_the_run_goes_on(toy, monkeypatch):
    class Look(Monitor):
        def level(self, level, state):
            assert LEVEL_FILES[level.index] in listing(toy)

    fsync = os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: time.sleep(0.02) or fsync(fd))
    monkeypatch.setattr(folder_module, "_BACKGROUND_BYTES", 0)
    toy.steps = 0
    toy.finish(schedule=Schedule(clock=lambda: 30.0 * toy.steps), listener=Look())


def test_a_refused_problem_does_not_claim_the_folder(toy, comm):
    def refuse(_):
        raise InputError("not positive definite")

    with pytest.raises(InputError, match="not positive"):
        Toy(toy.path, comm, first=1.0).run(method=refuse)
    toy.interrupt(0)
    with pytest.raises(InputError, match="not positive"):
        toy.run(method=refuse)
    assert listing(toy) == ["lock", "problem.h5"]


@pytest.mark.parametrize("bad", [{"max_time": 0}, {"max_time": np.nan}, {"interval": -1}])
def test_impossible_times_are_refused(bad):
    with pytest.raises(InputError):
        Schedule(**bad)

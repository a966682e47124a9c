"""The simulated cluster of benchmarks/cluster, on records whose times are worked out by hand."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.cluster.events import EVENT, Event, Kind
from benchmarks.cluster.replay import Network, replay
from benchmarks.cluster.simulate import figures
from parerg.parallel.runtime import MPI
from tests.conftest import LAUNCH_ENV, ROOT

NETWORK = Network(latency=4.0, bandwidth=10.0)  # So a message costs each of its two ranks 1 s.


def traces(*ranks):
    start, end = Event(Kind.MARK, tag=1, bytes=10**6), Event(Kind.MARK, bytes=3 * 10**6)
    return [np.array([start, *events, end], EVENT) for events in ranks]


def send(peer, size, work=0, kind=Kind.ISEND):
    return Event(kind, peer, bytes=size, work=work)


def receive(peer, post=0, work=0):
    return Event(Kind.RECV, peer, post=post, work=work)


def collective(kind, before, after=0, between=0, size=3, comm=0):
    """Of 20 bytes, with root 0. Among three ranks it takes 2 * 4 + 2 s."""
    join = Event(kind, size=size, comm=comm, bytes=20, work=before)
    return [join, Event(Kind.COLLECTED, size=size, comm=comm, work=between), *work(after)]


def work(seconds):
    """A collective of one rank is free, so only the work before it counts."""
    return [Event(Kind.TO_ALL, size=1, comm=99, work=seconds), Event(Kind.COLLECTED)]


RECORDS = {
    "a message": (7 + 4 + 5 + 1, [send(1, 50, work=7)], [receive(0)]),
    "a message that arrives during work": (30 + 1, [send(1, 50)], [receive(0, work=30)]),
    "a blocking send": (5 + 1 + 20, [send(1, 50, kind=Kind.SEND), *work(20)], [receive(0)]),
    "a send that does not block": (1 + 20, [send(1, 50), *work(20)], [receive(0)]),
    "one link out": (5 + 4 + 5 + 1, [send(1, 50), send(2, 50)], [receive(0)], [receive(0)]),
    "one link in": (4 + 5 + 5 + 1, [receive(1), receive(2, 1)], [send(0, 50)], [send(0, 50)]),
    "the second receive gets the second message": (
        1 + 50 + 4 + 1 + 100 + 1,
        [send(1, 0), send(1, 0, work=50)],
        [receive(0, post=1), receive(0, post=0, work=100)],
    ),
    "a sum waits for all": (
        9 + 10 + 50,
        *(collective(Kind.TO_ALL, *times) for times in [(1, 50), (9, 0), (3, 0)]),
    ),
    "work hides a sum that does not block": (
        1 + 50,
        *(collective(Kind.TO_ALL, before, between=50) for before in (1, 0, 0)),
    ),
    "a broadcast waits for the root alone": (
        5 + 10 + 50,
        *(collective(Kind.FROM_ROOT, *times) for times in [(5, 0), (1, 50), (30, 0)]),
    ),
    "a gather holds up the root alone": (
        30 + 10 + 25,
        *(collective(Kind.TO_ROOT, *times) for times in [(5, 25), (1, 50), (30, 0)]),
    ),
    "two teams do not wait for each other": (
        2 + 6 + 50,
        *(collective(Kind.TO_ALL, before, 50, size=2, comm=1) for before in (1, 2)),
        *(collective(Kind.TO_ALL, before, 0, size=2, comm=2) for before in (30, 40)),
    ),
}


@pytest.mark.parametrize("name", RECORDS)
def test_the_time_of_a_record(name):
    seconds, *ranks = RECORDS[name]
    assert replay(traces(*ranks), NETWORK) == seconds


def test_the_figures_of_a_record():
    found = figures(traces([send(1, 50, work=7)], [receive(0, work=2), *work(3)]), NETWORK)
    assert found == (2, 17 + 3, 7 + 3, 7, 12, 1, 1, 50e-6, 2.0)


def test_a_message_that_was_never_sent_is_noticed():
    with pytest.raises(SystemExit, match="not recorded"):
        replay(traces([], [receive(0)]), NETWORK)


@pytest.mark.slow
@pytest.mark.skipif(
    MPI.get_vendor()[0] != "Open MPI" or not shutil.which("mpicc"), reason="needs Open MPI's mpicc"
)
def test_a_real_solve_is_recorded_and_replayed():
    words = ["-m", "benchmarks.cluster", "square:60x60", "--ranks", "3", "--teams", "2"]
    table = subprocess.check_output([sys.executable, *words], cwd=ROOT, env=LAUNCH_ENV, text=True)
    cells = [cell.strip() for cell in table.splitlines()[-1].strip("|").split("|")]
    assert cells[2:4] == ["3", "2"]
    assert all(float(cell) > 0 for cell in cells[4:])

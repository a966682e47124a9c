"""Each signal, at random moments of each kind of run. No signal is lost, and none does harm.

The moments are spread over the whole run, from the start of MPI to the writing of the result. They
are counted in processor time, so that they fall into the same phases on a busy machine.
"""

import json
import os
import random
import select
import signal
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest

from parerg.io.checkpoint import layout
from tests.test_interruptions import PARERG, rank_ids, started

pytestmark = pytest.mark.slow
MOMENTS = int(os.environ.get("PARERG_SIGNAL_MOMENTS", 4))  # for each run and signal

# The ranks, the command, and the key of the answer that must not change.
SHEET = "--model graphene:40x40 --periodic --disorder 1"
COMMANDS = {
    "poles": (1, "solve --model cubic:22x22x22 --disorder 1 --method poles", "band_energy"),
    "teams": (2, "solve --model square:150x150 --method poles --teams 2", "band_energy"),
    "folded": (1, "solve --model chain:16000 --method folded", "band_energy"),
    "dense": (1, "solve --model graphene:8x8 --periodic --kmesh 16x16 --kT 0.1", "band_energy"),
    "bands": (1, f"bands {SHEET} --mu 0 --path 0,0,0 1/2,0,0 --points 6", "energies"),
    "dos": (1, f"dos {SHEET} --energies -9:9:50 --broadening 0.05", "total"),
}
# The calls that only Python has. Each takes the checkpoint's folder, and prints its answer.
SCRIPT = """
import json, sys, numpy, parerg
system, folder = parerg.load(model="square:70x70", disorder=1), (sys.argv[1:] or [None])[0]
answer = {}
print(json.dumps({{"answer": answer}}))
"""
CALLS = {
    "green": "abs(parerg.green(system, energies=numpy.linspace(0, 1, 60) + 0.1j, sites=[0],"
    " checkpoint=folder, checkpoint_interval=folder and 0).blocks[-1][0, 0])",
    "loop": "parerg.self_consistent(system, filling=0.4, kT=0.05, potential=lambda q: q,"
    " checkpoint=folder, checkpoint_interval=folder and 0).band_energy",
}


def processor_time(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def has_begun(pid):
    """Whether it is loading MPI. Before that Python is starting, and any signal ends it."""
    return "libmpi" in Path(f"/proc/{pid}/maps").read_text()


def signalled(words, ranks, number=None, after=float("inf")):
    """Send the last rank a signal when it has run for `after` seconds.

    Gives the status, both outputs, that rank's seconds, and whether the signal came before the
    answer was printed.
    """
    seconds, in_time = 0.0, False
    with started(*words, ranks=ranks) as process:
        while process.poll() is None:
            with suppress(OSError):  # It may have ended.
                if len(pids := rank_ids(process.pid)) == ranks and has_begun(pids[-1]):
                    seconds = processor_time(pids[-1])
                    if seconds >= after:
                        os.kill(pids[-1], number)
                        in_time = ranks == 1 and not select.select([process.stdout], [], [], 0)[0]
                        break
            time.sleep(0.003)
        output, errors = process.communicate(timeout=300)
    return process.returncode, output, errors, seconds, in_time


def words_of(name, folder=None):
    if name in CALLS:
        return [sys.executable, "-c", SCRIPT.format(CALLS[name]), *filter(None, [folder])]
    saving = ["--checkpoint", folder] if folder else []
    return [*PARERG, *COMMANDS[name][1].split(), "--json", "--quiet", *saving]


def answer(name, output):
    found = json.loads(output)[COMMANDS[name][2] if name in COMMANDS else "answer"]
    return found[-1] if name == "bands" else found


@cache
def undisturbed(name):
    status, output, errors, seconds, _ = signalled(words_of(name), ranks_of(name))
    assert status == 0, errors
    return answer(name, output), seconds


def ranks_of(name):
    return COMMANDS[name][0] if name in COMMANDS else 1


def moments(name, number):
    chance, seconds = random.Random(f"{name} {number}"), undisturbed(name)[1]
    return [seconds * (part + chance.random()) / MOMENTS for part in range(MOMENTS)]


def assert_finishes(name, folder):
    status, output, errors, *_ = signalled(words_of(name, folder), ranks_of(name))
    assert status == 0 and "damaged" not in errors, errors
    assert answer(name, output) == pytest.approx(undisturbed(name)[0], rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("number", ["SIGUSR1", "SIGTERM", "SIGINT"])
@pytest.mark.parametrize("name", COMMANDS)
def test_with_a_checkpoint_the_command_stops_and_continues(name, number, tmp_path):
    statuses = []
    for at, after in enumerate(moments(name, number)):
        folder = tmp_path / str(at)
        sent = signalled(words_of(name, folder), ranks_of(name), signal.Signals[number], after)
        status, _, errors, *_ = sent
        assert status in (0, 75) and "Traceback" not in errors, (after, errors)
        assert (status == 0) == (layout.FINISHED in layout.names(folder))
        statuses.append(status)
        assert_finishes(name, folder)
    assert statuses[0] == 75


@pytest.mark.parametrize(("number", "ends"), [("SIGINT", {130}), ("SIGTERM", {-15, 15, 143})])
@pytest.mark.parametrize("name", COMMANDS)
def test_without_a_checkpoint_the_command_ends(name, number, ends):
    statuses = []
    for after in moments(name, number):
        sent = signalled(words_of(name), ranks_of(name), signal.Signals[number], after)
        status, _, errors, _, in_time = sent
        assert status in ends or (status == 0 and not in_time), (after, errors)
        assert "Traceback" not in errors, (after, errors)
        statuses.append(status)
    assert statuses[0] in ends


@pytest.mark.parametrize("number", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize("name", CALLS)
def test_a_script_ends_and_its_checkpoint_continues(name, number, tmp_path):
    for at, after in enumerate(moments(name, number)):
        folder = tmp_path / str(at)
        status, _, errors, _, in_time = signalled(
            words_of(name, folder), 1, signal.Signals[number], after
        )
        assert status or not in_time, (after, errors)
        assert_finishes(name, folder)

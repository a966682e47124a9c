"""The command is killed, signalled and starved of disk. The same command must then finish it."""

import itertools
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import io

from parerg.io.checkpoint import layout
from parerg.io.checkpoint.status import status
from tests.conftest import LAUNCH_ENV, ROOT

N = 16000
SOLVE = ["solve", "--model", f"chain:{N}", "--method", "folded", "--json"]
BY_POLES = [*SOLVE[:4], "poles", "--json"]
PARERG = [sys.executable, "-m", "parerg"]
FAULTS = [sys.executable, ROOT / "tests" / "faults.py"]
slow = pytest.mark.slow


@contextmanager
def started(*words, ranks=1, **options):
    command = list(map(str, ["mpirun", "-n", ranks, *words] if ranks > 1 else words))
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    options.setdefault("env", LAUNCH_ENV)
    with subprocess.Popen(command, text=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def run(*words, **options):
    with started(*words, **options) as process:
        output, errors = process.communicate(timeout=200)
    return subprocess.CompletedProcess(words, process.returncode, output, errors)


def finish(folder, *command, ranks=1):
    """Run to the end, and hold the energy and rho to the closed form, as the tolerance promises."""
    density = folder.with_name("rho.mtx")
    command = command or [*PARERG, *SOLVE, "--checkpoint"]
    done = run(*command, folder, "--density", density, ranks=ranks)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    k = np.pi * np.arange(1, N // 2 + 1) / (N + 1)
    assert abs(result["band_energy"] - 2 * np.sum(2 - 2 * np.cos(k))) <= 1e-8 * 2 * N * 2
    rho, i = io.mmread(density), np.arange(1, N)
    # The sum of cos(m k) over the filled states, for odd m.
    cosines = lambda m: np.sin(m * np.pi / 2) / (2 * np.sin(m * k[0] / 2)) - 0.5  # noqa: E731
    bonds = 2 * (cosines(1) - cosines(2 * i + 1)) / (N + 1)
    np.testing.assert_allclose(rho.diagonal(), 1, atol=4e-5, rtol=0)
    np.testing.assert_allclose(rho.diagonal(1), bonds, atol=4e-5, rtol=0)
    assert not layout.drafts(folder)
    return result, done.stderr


def rank_ids(pid):
    """The Python processes at or below this one. MPICH has a proxy between mpirun and them."""
    with suppress(OSError):  # It may have ended.
        if Path(f"/proc/{pid}/exe").samefile(sys.executable):
            return [pid]
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        return [
            rank for path in lists for c in path.read_text().split() for rank in rank_ids(int(c))
        ]
    return []


def writes(process, folder):
    """Yields as each file begins to be written."""
    seen = set()
    while process.poll() is None:
        for name in set(layout.drafts(folder)) - seen:
            seen.add(name)
            yield name
        time.sleep(0.0005)


def kill_run(solve, folder, ranks, chance, writes_before, delay):
    """KILL one rank or all. Give the writes seen, and whether the run was still going."""
    command = [*PARERG, *solve, "--quiet", "--checkpoint-interval", 0.001, "--checkpoint", folder]
    with started(*command, ranks=ranks) as process:
        seen = 0
        for seen, _ in enumerate(writes(process, folder), 1):
            if seen > writes_before:
                time.sleep(delay)
                victims = rank_ids(process.pid)
                for pid in chance.sample(victims, min(len(victims), chance.choice([1, ranks]))):
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                break
        _, errors = process.communicate(timeout=200)
    assert process.returncode in (0, 9, -9, 137), errors
    return seen, process.returncode != 0


@pytest.mark.parametrize(
    ("method", "seed"),
    [
        pytest.param(*case, marks=() if case in [("folded", 0), ("poles", 1)] else slow)
        for case in itertools.product(["folded", "poles"], range(30))
    ],
)
def test_kill_at_a_random_moment(tmp_path, method, seed, record_property):
    """Odd seeds strike as a file is being written, and even ones anywhere."""
    before, after = [(1, 2), (2, 3), (3, 1)][seed % 3]
    solve, files, longest = (SOLVE, 48, 0.3) if method == "folded" else (BY_POLES, 14, 0.03)
    chance = random.Random(seed)
    for attempt in range(8):
        folder = tmp_path / f"attempt {attempt}"
        delay = chance.uniform(0, 0.003 if seed % 2 else longest)
        writes_before = chance.randrange(max(files, 1))
        files, killed = kill_run(solve, folder, before, chance, writes_before, delay)
        if killed and layout.FINISHED not in layout.names(folder):
            break
    else:
        pytest.fail("each run ended before it was killed")
    left = layout.names(folder)
    record_property("left", [*left, *layout.drafts(folder)])
    if left:
        assert not status(folder, thorough=True).damage
    command = [*PARERG, "resume", "--json"] if left and seed % 4 > 1 else []
    command = command or [*PARERG, *solve, "--checkpoint"]
    result, errors = finish(folder, *command, ranks=after)
    assert result["resumed"] == (len(left) > 1)
    assert "damaged" not in errors


@pytest.mark.parametrize(
    ("name", "ranks", "solve"),
    [
        ("TERM", 2, BY_POLES),
        pytest.param("USR1", 2, SOLVE, marks=slow),
        pytest.param("TERM", 3, SOLVE, marks=slow),
        pytest.param("USR1", 3, BY_POLES, marks=slow),
        pytest.param("INT", 1, SOLVE, marks=slow),
    ],
)
def test_a_signal_to_one_rank_saves_inside_level_0(tmp_path, name, ranks, solve):
    folder = tmp_path / "run"
    stopped = run(*FAULTS, name, "tick", 2, *solve, "--checkpoint", folder, ranks=ranks)
    assert (stopped.returncode, stopped.stdout) == (75, "")
    assert stopped.stderr.count("stopped on request; progress is saved") == 1
    assert layout.names(folder) == ["problem.h5", "partial.h5"]
    assert finish(folder, *PARERG, "resume", "--json")[0]["resumed"]


def test_ctrl_c_saves_a_run_of_the_mpirun_script(tmp_path):
    (tmp_path / "parerg").write_text('#!/bin/sh\nexec "$PYTHON" "$FAULTS" wait tick 2 "$@"\n')
    (tmp_path / "parerg").chmod(0o755)
    path = f"{tmp_path}:{LAUNCH_ENV['PATH']}"
    env = {**LAUNCH_ENV, "PATH": path, "PYTHON": sys.executable, "FAULTS": str(FAULTS[1])}
    command = [ROOT / "jobs" / "mpirun.sh", tmp_path / "my run", *SOLVE[1:]]
    with started(*command, env=env, start_new_session=True) as process:
        assert "waiting\n" in iter(process.stderr.readline, "")
        os.killpg(process.pid, signal.SIGINT)
        process.communicate(timeout=200)
    assert process.returncode == 75
    assert layout.names(tmp_path / "my run" / "checkpoint") == ["problem.h5", "partial.h5"]


@slow
def test_an_exception_on_one_rank_ends_all(tmp_path):
    folder = tmp_path / "run"
    failed = run(*FAULTS, "exception", "level", 2, *SOLVE, "--checkpoint", folder, ranks=2)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "rank 1 of 2 ends the job" in failed.stderr
    assert "a planted fault" in failed.stderr
    finish(folder)


@contextmanager
def small_disk(path):
    """Gives the words that run a command where `path` is a file system of its own."""
    script = 'mount -t tmpfs small "$0" && echo && read _'
    command = ["unshare", "--mount", "sh", "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        if not keeper.stdout.readline():
            pytest.skip("mounting a small file system needs root")
        yield ["nsenter", "--mount", "--target", keeper.pid], Path(f"/proc/{keeper.pid}/root{path}")


@slow
@pytest.mark.parametrize(("ranks", "room"), [(2, 200_000), (3, 4096)])
def test_a_full_disk_leaves_the_checkpoint_whole(tmp_path, ranks, room):
    disk = tmp_path / "disk"
    disk.mkdir()
    with small_disk(disk) as (enter, view):
        first = run(*enter, *FAULTS, "USR1", "tick", 2, *SOLVE, "--checkpoint", disk)
        assert first.returncode == 75, first.stderr
        saved = {name: (view / name).read_bytes() for name in layout.names(view)}
        size = sum(map(len, saved.values())) + 3 * 4096 + room
        assert run(*enter, "mount", "-o", f"remount,size={size}", disk).returncode == 0
        full = run(*enter, "mpirun", "-n", ranks, *PARERG, *SOLVE, "--checkpoint", disk)
        assert (full.returncode, full.stdout) == (1, "")
        assert full.stderr.count("No space left on device") == 1
        assert "Traceback" not in full.stderr
        assert not layout.drafts(view)
        assert {name: (view / name).read_bytes() for name in layout.names(view)} == saved


@slow
def test_runs_with_a_time_limit_add_up_to_the_answer(tmp_path):
    folder, limit = tmp_path / "run", 0.01
    while (done := run(*PARERG, *SOLVE, "--checkpoint", folder, "--max-time", limit)).returncode:
        assert done.returncode == 75, done.stderr
        assert "time limit" in done.stderr
        limit = 1.1 * limit + 0.1
    assert limit > 0.01
    assert finish(folder, ranks=2)[0]["resumed"]

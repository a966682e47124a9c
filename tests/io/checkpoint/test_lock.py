import errno
import fcntl
import json
import os
import subprocess
import sys
import time

import pytest

from parerg.errors import InputError
from parerg.io.checkpoint import lock
from parerg.io.checkpoint.lock import Lock, holder

HOLD = """
import pathlib, sys
from parerg.io.checkpoint.lock import Lock
held = Lock(pathlib.Path(sys.argv[1]))
print(flush=True)
sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.02)
    monkeypatch.setattr(lock, "GRACE", 0.02)


def without_flock(*_):
    raise OSError(errno.ENOSYS, "")


def test_a_killed_holder_does_not_block(tmp_path, monkeypatch):
    command = [sys.executable, "-c", HOLD, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        assert f"process {child.pid} " in holder(tmp_path)
        with pytest.raises(InputError, match=f"process {child.pid} "):
            Lock(tmp_path)
        child.kill()
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)  # Its number is still taken.
        assert holder(tmp_path) is None
    left = (tmp_path / "lock").read_bytes()
    monkeypatch.setattr(time, "sleep", pytest.fail)
    for flock in (fcntl.flock, without_flock):
        monkeypatch.setattr(fcntl, "flock", flock)
        (tmp_path / "lock").write_bytes(left)
        Lock(tmp_path).release()


@pytest.mark.parametrize("flock", [without_flock, lambda *_: None], ids=["none", "one node only"])
def test_the_heartbeat_keeps_out_another_host(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    first = Lock(tmp_path)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "elsewhere")
    with pytest.raises(InputError, match="in use"):
        Lock(tmp_path)
    first.check()
    first.release()
    Lock(tmp_path).release()


@pytest.mark.parametrize(("age", "silence"), [(0, 0.2), (4000, 1000)])
def test_a_silent_holder_on_another_host_is_dead(tmp_path, monkeypatch, age, silence):
    monkeypatch.setattr(lock, "SILENCE", silence)
    (tmp_path / "lock").write_text(json.dumps({"host": "elsewhere", "pid": 1, "job": None}))
    os.utime(tmp_path / "lock", (time.time() - age,) * 2)
    taken = Lock(tmp_path)
    assert f"process {os.getpid()} " in holder(tmp_path)
    taken.release()


def test_a_file_of_the_same_name_is_kept(tmp_path):
    (tmp_path / "lock").write_text("notes")
    with pytest.raises(InputError, match="not parerg's"):
        Lock(tmp_path)
    assert (tmp_path / "lock").read_text() == "notes"

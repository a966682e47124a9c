"""Keeps a second job out of a checkpoint folder, though never for the sake of a dead one.

`flock` ends with its process, but cluster file systems may lack it or keep it to one node. So
the holder also writes its name into the file and keeps touching it.
"""

from __future__ import annotations

import fcntl
import json
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from parerg.errors import InputError, ParergError
from parerg.io.checkpoint.layout import LOCK

HEARTBEAT = 5.0  # seconds between touches
SILENCE = 30.0  # seconds without a touch after which a holder on another host counts as dead
GRACE = 3.0  # seconds that the ranks of a killed mpirun may take to go


class Lock:
    """The right to write to `folder`, held by this process until `release`."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / LOCK
        self._record = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "job": os.environ.get("SLURM_JOB_ID"),
            "token": secrets.token_hex(8),
        }
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._take()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def check(self) -> None:
        """Fail if another job took this one for dead, as it may after a long suspension."""
        record = _record(self.path)
        if record != self._record:
            cause = f"was taken over by {_name(record)}" if record else "has lost its lock file"
            raise ParergError(f"{self.path.parent} {cause}; this job writes no more to it")

    def release(self) -> None:
        """Let the next job in. The file stays, so that all jobs lock the same one."""
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if _record(self.path) == self._record:
                os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)

    def _take(self) -> None:
        locked = self._flock()
        record = _record(self.path)
        if record is None and self.path.stat().st_size and self.path.read_bytes().strip(b"\0 "):
            raise InputError(f"{self.path} is not parerg's: use another checkpoint folder")
        if record and self._lives(record, locked):
            raise self._busy()
        os.pwrite(self._descriptor, json.dumps(self._record).encode().ljust(512), 0)
        os.fsync(self._descriptor)

    def _flock(self) -> bool:
        """Take the kernel's lock. Return False if this file system has none."""
        deadline = time.monotonic() + GRACE
        while True:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise self._busy() from None
                time.sleep(0.05)
            except OSError:
                return False

    def _lives(self, record: dict[str, Any], locked: bool) -> bool:
        if record["host"] == self._record["host"] and (locked or not _exists(record["pid"])):
            return False
        touched = _touched(self.path)
        if time.time() - touched > 2 * SILENCE:  # with room for clocks that disagree
            return False
        deadline = time.monotonic() + SILENCE
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT / 10)
            if _touched(self.path) != touched:
                return _record(self.path) is not None
        return False

    def _busy(self) -> InputError:
        record = _record(self.path)
        return InputError(f"{self.path.parent} is in use by {_name(record)}")

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):
                os.utime(self._descriptor)


def holder(folder: Path) -> str | None:
    """Return the job that seems to be writing to `folder`. This does not disturb the lock."""
    record = _record(folder / LOCK)
    if record is None:
        return None
    locked, here = _is_locked(folder / LOCK), record["host"] == socket.gethostname()
    if here:
        alive = _exists(record["pid"]) if locked is None else locked
    else:
        alive = locked or time.time() - _touched(folder / LOCK) < 2 * SILENCE
    return _name(record) if alive else None


def _is_locked(path: Path) -> bool | None:
    """Return whether a job holds the lock, or None if this file system has no locks.

    Looking takes the lock for a moment. A job that starts just then tries again.
    """
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _record(path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and {"host", "pid", "job"} <= record.keys() else None


def _name(record: dict[str, Any] | None) -> str:
    if record is None:
        return "another job"
    job = f"job {record['job']}, " if record["job"] else ""
    return f"{job}process {record['pid']} on {record['host']}"


def _touched(path: Path) -> float:
    with open(path, "rb") as file:  # Opening makes NFS ask the server.
        return os.fstat(file.fileno()).st_mtime


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True

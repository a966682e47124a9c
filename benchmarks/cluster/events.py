"""The record of a run: each rank's events, in the order in which that rank met them."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Kind(IntEnum):
    """What happens at an event. The numbers are those of c/trace.h."""

    SEND = 0  # The rank sends a message, and waits until it has left.
    ISEND = 1  # It sends one and goes on.
    RECV = 2  # It needs a message.
    TO_ALL = 3  # It joins a collective whose result depends on all ranks, such as Allreduce.
    FROM_ROOT = 4  # It joins one whose result depends on the root alone, such as Bcast.
    TO_ROOT = 5  # It joins one in which only the root needs the others, such as Gather.
    COLLECTED = 6  # It needs the result of a collective that it has joined.
    MARK = 7  # It calls MPI_Pcontrol.
    UNKNOWN = 8  # It opens a window.


class Event(NamedTuple):
    """One event of a rank, after `work` seconds of processor time since the one before.

    `peer` is the other end of a message or the root of a collective, as a rank of the whole job.
    `comm` names the communicator, which has `size` ranks. `post` numbers a rank's receives and
    collectives in the order in which it began them. A mark has the argument of MPI_Pcontrol as its
    `tag`, and the peak of the rank's memory as its `bytes`.
    """

    kind: int
    peer: int = 0
    tag: int = 0
    size: int = 0
    comm: int = 0
    bytes: int = 0
    post: int = 0
    work: float = 0.0


EVENT = np.dtype({"names": Event._fields, "formats": 4 * ["i4"] + ["u8", "i8", "i8", "f8"]})

_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # which c/record.c turns into sleep
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def record(ranks: int, command: Sequence[str]) -> tuple[list[np.ndarray], str]:
    """Run `command` on so many ranks. Return each rank's array of `EVENT`, and what was printed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        library, sources = folder / "trace.so", sorted(Path(__file__).with_name("c").glob("*.c"))
        build = ["mpicc", "-O2", "-shared", "-fPIC", *map(str, sources), "-lm", "-o", str(library)]
        subprocess.run(build, check=True)
        launch = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
        done = subprocess.run(
            [*launch, "-x", f"LD_PRELOAD={library}", *command],
            env=os.environ | _SETTINGS | {"TRACE_FOLDER": name},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
        )
        if done.returncode:
            raise SystemExit(f"{done.stdout}the program ended with status {done.returncode}")
        return [_read(folder / f"{rank}.trace") for rank in range(ranks)], done.stdout


def marks(events: np.ndarray) -> np.ndarray:
    """Return the positions of the marks among a rank's events."""
    return np.flatnonzero(events["kind"] == Kind.MARK)


def _read(path: Path) -> np.ndarray:
    """Return a rank's events up to its last mark."""
    data = path.read_bytes() if path.exists() else b""
    events = np.frombuffer(data, EVENT, len(data) // EVENT.itemsize)
    if events["tag"][marks(events)[-2:]].tolist() != [1, 0]:
        raise SystemExit("call MPI_Pcontrol(1) before the timed part, and MPI_Pcontrol(0) after it")
    events = events[: marks(events)[-1] + 1]
    if (events["kind"] == Kind.UNKNOWN).any():
        raise SystemExit("the program uses MPI's windows, whose traffic is not recorded")
    return events

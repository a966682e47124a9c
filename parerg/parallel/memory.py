"""How much more memory the ranks may take."""

import math
import os
import resource
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from parerg.parallel.runtime import MPI

# Where a control group keeps its limit, and the names of the uses that cannot be reclaimed. Files
# in /dev/shm or on a tmpfs, as TMPDIR often is on a node, are among them.
_CGROUPS = {
    "": ("", "memory.max", ("anon", "shmem")),
    "memory": ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
}
# Reading those files takes as long as a small solve, and in this time little can be allocated.
FRESH_SECONDS = 0.05


class Memory(NamedTuple):
    """Bytes for all ranks together, and the most that each could take if the others took none."""

    total: float
    one_rank: float


def available(comm: MPI.Comm) -> Memory:
    """What the nodes, their control groups and `ulimit -v` leave. Infinite where unknown."""
    shared = _on_node(int(time.monotonic() / FRESH_SECONDS))
    found = comm.allgather((MPI.Get_processor_name(), shared, _address_space()))
    nodes: dict[str, float] = {}
    for name, room, _ in found:
        nodes[name] = min(room, nodes.get(name, math.inf))
    own = [room for _, _, room in found]
    return Memory(min(sum(nodes.values()), sum(own)), min(*nodes.values(), *own))


def on_nodes_like_this(comm: MPI.Comm, ranks: int) -> Memory:
    """Return what so many ranks would have on nodes like rank 0's, one to a core. Collective."""
    node, cores = comm.bcast((available(MPI.COMM_SELF).one_rank, os.cpu_count() or 1))
    return Memory(node * max(ranks / cores, 1), node)


@lru_cache(maxsize=1)
def _on_node(_moment: int) -> float:
    """Return the bytes that this node and its control groups leave, read once in each moment."""
    return min(_fields(Path("/proc/meminfo")).get("MemAvailable", math.inf) * 1024, _cgroup())


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - _fields(Path("/proc/self/status")).get("VmSize", 0) * 1024


def _cgroup(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> float:
    """The least room in this process's control group and those around it, as SLURM sets them."""
    room = math.inf
    for line in _lines(own):
        _, controller, path = line.split(":", 2)
        if controller in _CGROUPS:
            mount, limit, used = _CGROUPS[controller]
            group = Path(path.lstrip("/"))
            for folder in (root / mount / part for part in (group, *group.parents)):
                with suppress(ValueError, IndexError):  # It says "max", or is not there.
                    allowed = int(_lines(folder / limit)[0])
                    uses = _fields(folder / "memory.stat")
                    room = min(room, allowed - sum(uses.get(name, 0) for name in used))
    return room


def _fields(path: Path) -> dict[str, float]:
    words = (line.split() for line in _lines(path))
    return {w[0].rstrip(":"): float(w[1]) for w in words if len(w) > 1 and w[1].isdecimal()}


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []

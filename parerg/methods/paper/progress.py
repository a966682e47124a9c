"""The work in hand inside a level."""

from collections.abc import Callable
from typing import TypeVar

from parerg.methods.contract import Monitor
from parerg.methods.paper.checkpoint import pack, unpack
from parerg.parallel.runtime import MPI

T = TypeVar("T")


class Progress:
    """What has been computed since the last finished level. Every tick offers to save it.

    The names in `kept` are part of the checkpoint's format.
    """

    def __init__(self, monitor: Monitor, comm: MPI.Comm) -> None:
        self.monitor, self.comm, self.title = monitor, comm, f"level {len(monitor.saved)}"
        self.last = "start", 0.0
        self.kept = {} if monitor.partial is None else unpack(monitor.partial, comm)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """The value of `compute`, unless the run that this one continues had got that far."""
        if name not in self.kept:
            self.kept[name] = compute()
        return self.kept[name]

    def tick(self, task: str, fraction: float = 0.0) -> None:
        """Tell the monitor how far `task` has come."""
        self.last = task, fraction
        self.pulse()

    def pulse(self) -> None:
        """Repeat the last tick, from inside a step."""
        task, fraction = self.last
        self.monitor.tick(f"{self.title}: {task}", fraction, lambda: pack(self.kept, self.comm))

"""Records in each saved state the method that made it, so that the same one continues from it."""

from __future__ import annotations

from collections.abc import Callable

from parerg.errors import InputError
from parerg.methods.contract import Level, Monitor, State
from parerg.methods.registry import METHODS


class Signed(Monitor):
    """Passes a method's reports on to `outer`, with the method's name in each state."""

    def __init__(self, outer: Monitor, method: str) -> None:
        self._outer, self._method = outer, method
        self.saved, self.partial = outer.saved, outer.partial

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        self._outer.tick(task, fraction, state and self._signed(state))

    def level(self, level: Level, state: Callable[[], State]) -> None:
        self._outer.level(level, self._signed(state))

    def restart(self, reason: str) -> None:
        self._outer.restart(reason)
        self.saved, self.partial = (), None

    def _signed(self, state: Callable[[], State]) -> Callable[[], State]:
        def signed() -> State:
            inner = state()
            return State({**inner.meta, "method": self._method}, inner.arrays)

        return signed


def method_of(monitor: Monitor, asked: str) -> str | None:
    """Return the name of the method whose progress the monitor holds, or None if it has none.

    A state without a name is from a release in which `auto` saved only the progress of `folded`.
    """
    first = monitor.saved[0][1] if monitor.saved else monitor.partial
    if first is None:
        return None
    method = first.meta.get("method", "folded" if asked == "auto" else asked)
    if method not in METHODS:
        raise InputError(f"the checkpoint was begun by method {method}, which this parerg lacks")
    return str(method)

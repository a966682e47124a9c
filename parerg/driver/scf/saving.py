"""What a checkpoint holds of the loop.

Its level 0 is the loop as it stands before a step, and the levels of that step's solve follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from parerg.driver.scf.potential import AGREEMENT, Potential
from parerg.driver.scf.pulay import Step
from parerg.errors import InputError
from parerg.methods.contract import Level, Monitor, State, Stored
from parerg.parallel.comm import collective_errors


@dataclass
class Progress:
    """The loop before a step. `changes` has the largest |q_out - q_in| of each finished step.

    `q_in` is None before the first step of a loop that has no start. That step has V = 0, and its
    change is None.
    """

    q_in: np.ndarray | None
    history: list[Step] = field(default_factory=list)
    changes: list[float | None] = field(default_factory=list)

    def state(self, V_in: np.ndarray) -> State:
        """Return what to save. With `V_in`, a later run can tell if its potential is another."""
        meta = {"changes": self.changes, "has_input": self.q_in is not None}
        arrays = {} if self.q_in is None else {"loop/q_in": self.q_in.T, "loop/V_in": V_in.T}
        arrays |= {f"loop/history/{k}": np.array(step).T for k, step in enumerate(self.history)}
        return State({"loop": meta | {"history": len(self.history)}}, arrays)

    @classmethod
    def read(cls, stored: Stored, potential: Potential) -> Progress:
        """Read what `state` gave, on any number of ranks. Collective."""
        meta, own = stored.meta["loop"], potential.own

        def columns(name: str) -> np.ndarray:
            return np.ascontiguousarray(stored.read(f"loop/{name}", own.start, own.stop).T)

        q_in = columns("q_in") if meta["has_input"] else None
        if q_in is not None:
            V = potential(q_in)
            with collective_errors(potential.comm):
                if (abs(V[:, own] - columns("V_in")) > AGREEMENT * abs(V).max()).any():
                    raise InputError(
                        "the checkpoint belongs to a loop with another potential: use another "
                        "checkpoint folder"
                    )
        history = [Step(*columns(f"history/{k}")) for k in range(meta["history"])]
        return cls(q_in, history, list(meta["changes"]))


class StepMonitor(Monitor):
    """Watches the solve of one step. The `saver` gets its levels after one that holds the `state`
    of the loop, and the caller's `listener` hears of them as they are."""

    def __init__(
        self, step: int, saver: Monitor, listener: Monitor, state: Callable[[], State], n: int
    ) -> None:
        self._step, self._saver, self._listener = step, saver, listener
        self._save_loop = partial(saver.level, Level(0, n, 0, 1.0, 0.0, 0.0), state)

    def begin(self, from_checkpoint: bool) -> None:
        """Take up what was saved of this step's solve, or else save the loop before it."""
        if from_checkpoint:
            inner = self._saver.saved[1:]
            self.saved = [(replace(level, index=k), s) for k, (level, s) in enumerate(inner)]
            self.partial = self._saver.partial
        else:
            self._save_loop()

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        self._listener.tick(f"step {self._step}: {task}", fraction, state)
        self._saver.tick(f"step {self._step}: {task}", fraction, state)

    def level(self, level: Level, state: Callable[[], State]) -> None:
        self._saver.level(replace(level, index=level.index + 1), state)
        self._listener.level(level, state)

    def restart(self, reason: str) -> None:
        self._listener.restart(reason)
        self.saved, self.partial = (), None
        self._save_loop()  # Level 0 replaces all levels after it.

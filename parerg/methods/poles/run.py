"""A run in progress: the channels' pencils, what is known, and the reports to the monitor."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.resolvent import Workspace
from parerg.methods.contract import Monitor, Problem, State
from parerg.methods.poles import spectrum
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.pencil import Pencil, analyses
from parerg.methods.poles.state import Knowledge
from parerg.numerics.smearing import SMEARINGS


class Run:
    """It takes over what the monitor has saved. All is collective."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self.comm = problem, monitor, problem.comm
        self.smearing = SMEARINGS[problem.smearing]
        self.workspace, self._began = Workspace(), time.perf_counter()
        self._state: Callable[[], State] | None = None
        self.announce("ordering")
        self.saved = [(level, stored) for level, stored in monitor.saved if "sums" in stored.meta]
        latest = self.saved[-1][1] if self.saved else monitor.partial

        weights = np.array([channel.weight for channel in problem.channels])
        known = latest and Knowledge.from_meta(latest.meta["knowledge"], problem.tol, weights)
        budget = known.budget if known else Budget.of(problem)
        pulse = Pulse(self.comm, self.tick)
        self.pencils = [
            Pencil(channel, analysis, budget, self.workspace, pulse)
            for channel, analysis in zip(problem.channels, analyses(problem), strict=True)
        ]
        self.announce("bounding the spectrum")
        self.known = known or Knowledge(budget, spectrum.survey(self.pencils, budget))

    def announce(self, task: str, fraction: float = 0.0, searching: bool = False) -> None:
        """Begin a task. While the run is `searching`, all that it finds out can be saved."""
        self._task = task, fraction
        self._state = (
            (lambda: State({"knowledge": self.known.to_meta()}, {})) if searching else None
        )
        self.tick()

    def tick(self) -> None:
        """Let the monitor save or stop."""
        self.monitor.tick(*self._task, self._state)

    def count(self, energies: np.ndarray, resolution: float) -> None:
        """Add exact counts to the staircase."""
        finer = max(resolution / 100, self.known.budget.resolution)
        spectrum.count(
            self.known.stairs, self.pencils, energies, finer if self.known.careful else resolution
        )
        self.tick()

    def lap(self) -> float:
        """The seconds since the last lap."""
        began, self._began = self._began, time.perf_counter()
        return self.comm.bcast(self._began - began)

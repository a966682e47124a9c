"""A run in progress: the channels' pencils, what is known, and the reports to the monitor."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from parerg.greens.matrices import Matrices
from parerg.greens.scale import Scale
from parerg.greens.shared import SharedPencils
from parerg.methods.contract import Channel, Monitor, Problem, State
from parerg.methods.poles import spectrum
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.cost import division
from parerg.methods.poles.state import Knowledge
from parerg.numerics.smearing import SMEARINGS
from parerg.parallel.comm import summed
from parerg.parallel.teams import Teams


class Run:
    """One solve by poles: its channels, and what is known of mu. All is collective.

    It continues from the monitor's checkpoint. `channels` holds H and S in the budget's units,
    divided among all ranks, and `pencils` the teams' copies, on which the eliminations are done.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self.comm = problem, monitor, problem.comm
        self.smearing = SMEARINGS[problem.smearing]
        self._began = time.perf_counter()
        self._state: Callable[[], State] | None = None
        self.announce("ordering")
        with_sums = [index for index, (_, own) in enumerate(monitor.saved) if "sums" in own.meta]
        self.saved = list(monitor.saved[: with_sums[-1] + 1]) if with_sums else []
        latest = self.saved[-1][1] if self.saved else monitor.partial

        self.weights = np.array([channel.weight for channel in problem.channels])
        known = latest and Knowledge.from_meta(latest.meta["knowledge"], problem.tol, self.weights)
        budget = known.budget if known else Budget.of(problem)
        self.channels = [_reduced(channel, budget) for channel in problem.channels]
        chosen, scale = division(problem), Scale(half_width=budget.half_width)
        teams = Teams(self.comm, chosen.teams)
        self.pencils = SharedPencils(
            self.channels, scale, teams, problem.reuse, self.tick, chosen.frugal
        )
        self.announce("bounding the spectrum")
        self.known = known or Knowledge(budget, spectrum.survey(self.pencils, self.weights, budget))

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

    def count(self, energies: np.ndarray, resolution: float | np.ndarray) -> None:
        """Add the exact counts of eigenvalues below these energies to the staircase."""
        if self.known.careful:
            resolution = np.maximum(resolution / 100, self.known.budget.resolution)
        self.known.stairs.count(self.pencils.count, energies, resolution)
        self.tick()

    def traces(self, matrices: list[np.ndarray]) -> np.ndarray:
        """Return Tr(A S) and Tr(A H), summed over the channels with their weights.

        `matrices` has each channel's A, as values on its pattern.
        """
        own = [
            [(A * values.conj()).real.sum() for values in (channel.S, channel.H)]
            for channel, A in zip(self.channels, matrices, strict=True)
        ]
        return summed(self.comm, self.weights @ np.array(own))

    def lap(self) -> float:
        """Return the seconds since the last lap."""
        began, self._began = self._began, time.perf_counter()
        return self.comm.bcast(self._began - began)


def _reduced(channel: Channel, budget: Budget) -> Matrices:
    given = Matrices.of(channel.H, channel.S, channel.pattern)
    H = (given.H - budget.origin * given.S) / budget.unit
    return Matrices(channel.pattern, H, given.S, given.has_overlap)

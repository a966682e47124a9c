"""One attempt at a problem: its state, and its reports to the monitor."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parerg.methods.contract import Level, Monitor, Problem, Stored
from parerg.methods.folded import checkpoint
from parerg.methods.folded.filters.filter import Filter
from parerg.methods.folded.projection.basis import BasisFinder
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.methods.folded.projection.sweep import Sweep
from parerg.methods.folded.state import ChannelState, SharedState


@dataclass
class Attempt:
    """`problem` has its mu measured from the Hamiltonians' origin.

    `partial` is an earlier run's progress inside the next level, until a sweep takes it.
    """

    problem: Problem
    monitor: Monitor
    channels: list[ChannelState]
    shared: SharedState
    levels: list[Level]
    partial: Stored | None
    since: float = field(default_factory=time.perf_counter)

    @property
    def weights(self) -> np.ndarray:
        """The electrons that a full state of each channel holds."""
        return np.array([channel.weight for channel in self.channels])

    @property
    def electrons(self) -> float:
        """The electrons in rho so far."""
        return float(self.weights @ [channel.count for channel in self.channels])

    @property
    def count_noise(self) -> float:
        """The error in that count."""
        return self.shared.thresholds.count_noise(self.problem.capacity)

    @property
    def operators(self) -> list[ProjectedOperators]:
        """The current level of each channel, below level 0."""
        return [channel.operators for channel in self.channels if channel.operators is not None]

    def saved_trial(self, kind: str) -> Any:
        """What an earlier run was trying in this level, if it was a trial of this kind."""
        return checkpoint.trial_of(self.partial).get(kind)

    def ticker(
        self, channel: int, trial: dict[str, Any], arrays: Callable[[], checkpoint.Arrays]
    ) -> Callable[[float], None]:
        """Reports the share of a channel's work in this level that is done, and can save it."""
        index = len(self.levels)
        return lambda done: self.monitor.tick(
            f"level {index}",
            (channel + done) / len(self.channels),
            lambda: checkpoint.pack_partial(self.shared, self.channels, index, trial, arrays()),
        )

    def sweep(
        self,
        filters: Sequence[Filter],
        blocks: Sequence[np.ndarray],
        trial: dict[str, Any],
        project: bool,
    ) -> list[Sweep]:
        """Sweep all channels, from where an earlier run with the same `trial` stopped."""
        thresholds, sweeps = self.shared.thresholds, []
        for index, (step, groups) in enumerate(zip(filters, blocks, strict=True)):
            finder = BasisFinder(thresholds, self.shared.peak) if project else None
            sweeps.append(Sweep(step, groups, finder, self.channels[index].tiling.dim))
            if self.partial and checkpoint.trial_of(self.partial) == trial:
                checkpoint.restore_sweep(self.partial, index, sweeps[-1])
        self.partial = None
        peak = np.inf if self.levels else thresholds.tolerable_peak
        for index, sweep in enumerate(sweeps):
            sweep.run(self.ticker(index, trial, lambda: checkpoint.sweep_arrays(sweeps)), peak)
        return sweeps

    def absorb(self, deltas: Sequence[np.ndarray]) -> float:
        """Count a level's change in each channel's rho. Returns their band energy."""
        return sum(c.absorb(delta) for c, delta in zip(self.channels, deltas, strict=True))

    def describe(self, dim: int, order: int, fill: float, energy: float) -> Level:
        """The next line of the table of levels."""
        now = time.perf_counter()
        seconds, self.since = self.problem.comm.bcast(now - self.since), now
        return Level(len(self.levels), int(dim), int(order), fill, energy, seconds)

    def report(self, level: Level) -> None:
        """Offer to save a finished level, whose corrections the channels already hold."""
        self.levels.append(level)
        self.monitor.level(
            level, lambda: checkpoint.pack_level(self.shared, self.channels, level.index)
        )

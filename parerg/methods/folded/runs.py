"""One attempt at a problem: its channels, what is known so far, and its reports to the monitor."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parerg.methods.contract import Level, Monitor, Problem, State, Stored
from parerg.methods.folded import groundwork, state
from parerg.methods.folded.basis import BasisFinder
from parerg.methods.folded.frame import Frame
from parerg.methods.folded.state import Arrays, Ledger, Track
from parerg.methods.folded.sweep import Source, Sweep


@dataclass
class Run:
    """`problem` has its energies measured from the frames' origin.

    `partial` is an earlier run's progress inside the next level, until a sweep takes it.
    """

    problem: Problem
    monitor: Monitor
    frames: list[Frame]
    tracks: list[Track]
    ledger: Ledger
    levels: list[Level]
    partial: Stored | None
    since: float = field(default_factory=time.perf_counter)

    @property
    def weights(self) -> np.ndarray:
        """The electrons that a full state of each channel holds."""
        return np.array([channel.weight for channel in self.problem.channels])

    @property
    def electrons(self) -> float:
        """The electrons in rho so far."""
        return float(self.weights @ [track.count for track in self.tracks])

    @property
    def noise(self) -> float:
        """The error in that count."""
        return 0.25 * self.ledger.accuracy.ripple * self.problem.capacity

    @property
    def slack(self) -> float:
        """If whole states are to be filled, a step that is off by less is in their gap."""
        weight, electrons = self.weights[0], self.problem.electrons or 0.0
        whole = abs(electrons - weight * round(electrons / weight)) <= self.noise
        return 0.2 * weight if whole and (self.weights == weight).all() else 0.0

    @property
    def fill(self) -> float:
        """The stored fraction of the current level's matrix: H at level 0, and G below it."""
        space, H = self.tracks[0].space, self.frames[0].H
        entries, dim = (
            (H.local.nnz, H.n) if space is None else (len(space.G.data), space.G.rows.dim)
        )
        return H.comm.allreduce(entries) / max(dim, 1) ** 2

    def saved_trial(self, kind: str) -> Any:
        """What an earlier run was trying in this level, if it was a trial of this kind."""
        return self.partial.meta["trial"].get(kind) if self.partial else None

    def ticker(
        self, channel: int, trial: dict[str, Any], arrays: Callable[[], Arrays]
    ) -> Callable[[float], None]:
        """Reports the share of a channel's work in this level that is done, and can save it."""
        return lambda done: self.monitor.tick(
            f"level {len(self.levels)}",
            (channel + done) / len(self.tracks),
            lambda: self._state({"trial": trial}, arrays(), not self.levels),
        )

    def sweeps(
        self,
        sources: Sequence[Source],
        blocks: Sequence[np.ndarray],
        trial: dict[str, Any],
        project: bool,
    ) -> list[Sweep]:
        """Sweep all channels, from where an earlier run with the same `trial` stopped."""
        sweeps = []
        for index, (source, groups) in enumerate(zip(sources, blocks, strict=True)):
            finder = BasisFinder(self.ledger.accuracy, self.ledger.peak) if project else None
            sweeps.append(Sweep(source, groups, finder, self.frames[index].H.n))
            if self.partial and self.partial.meta["trial"] == trial:
                state.unpack_records(
                    f"{index}/sweep", self.partial, sweeps[-1].records, sweeps[-1].mine
                )
        self.partial = None

        def arrays() -> Arrays:
            packed = (
                state.pack_records(f"{index}/sweep", sweep.records)
                for index, sweep in enumerate(sweeps)
            )
            return {name: array for part in packed for name, array in part.items()}

        peak = np.inf if self.levels else self.ledger.accuracy.tolerable_peak
        for index, sweep in enumerate(sweeps):
            sweep.run(self.ticker(index, trial, arrays), peak)
        return sweeps

    def add(self, deltas: Sequence[np.ndarray]) -> float:
        """Count a level's changes in rho, each stored like its H. Returns their band energy."""
        energy = 0.0
        for frame, track, weight, delta in zip(
            self.frames, self.tracks, self.weights, deltas, strict=True
        ):
            comm = frame.H.comm
            if track.space is None:
                H, count = frame.H.local.data, frame.diagonal_sum(delta)
            else:
                H, count = (
                    track.space.A.data,
                    comm.allreduce(track.space.A.with_data(delta).trace()),
                )
            energy += weight * (comm.allreduce(np.vdot(H, delta).real) + frame.origin * count)
            track.count += count
        return float(energy)

    def describe(self, dim: int, order: int, fill: float, energy: float) -> Level:
        """The next line of the table of levels."""
        now = time.perf_counter()
        seconds, self.since = self.problem.comm.bcast(now - self.since), now
        return Level(len(self.levels), int(dim), int(order), fill, energy, seconds)

    def report(self, level: Level) -> None:
        """A level is finished, and its stage is on the tracks."""

        def save() -> State:
            packed = (
                state.pack_level(str(index), track) for index, track in enumerate(self.tracks)
            )
            arrays = {name: array for part in packed for name, array in part.items()}
            return self._state({}, arrays, level.index == 0)

        self.levels.append(level)
        self.monitor.level(level, save)

    def _state(self, meta: dict[str, Any], arrays: Arrays, first: bool) -> State:
        if first:
            base = groundwork.pack([frame.groundwork for frame in self.frames])
            meta, arrays = meta | base.meta, arrays | base.arrays
            for index, (frame, track) in enumerate(zip(self.frames, self.tracks, strict=True)):
                arrays |= state.pack_layout(str(index), track, frame.H)
        counts = [track.count for track in self.tracks]
        return State({**meta, "ledger": self.ledger.to_meta(), "counts": counts}, arrays)

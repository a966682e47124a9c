"""Sets up a run: from the problem alone, or from what an earlier run saved."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiling
from parerg.methods.contract import Monitor, Problem, State
from parerg.methods.folded import groundwork, state
from parerg.methods.folded.accuracy import Accuracy
from parerg.methods.folded.frame import Frame, mean_energy
from parerg.methods.folded.groundwork import Groundwork
from parerg.methods.folded.plan import Plan
from parerg.methods.folded.runs import Run
from parerg.methods.folded.state import Ledger, Track
from parerg.methods.folded.survey import Survey, survey
from parerg.methods.folded.window import Window
from parerg.parallel.comm import even_cuts, offsets

PREPARED = "folded/prepared"  # where `estimate` leaves the run that it has set up

Tick = Callable[[float, Sequence[Groundwork]], None]


def preparing(monitor: Monitor, meta: dict[str, Any] | None = None) -> Tick:
    """Reports the preparation. Given a `meta` to save with it, it offers the work on S^(-1/2)."""

    def tick(fraction: float, known: Sequence[Groundwork]) -> None:
        def save() -> State:
            packed = groundwork.pack(known)
            return State(packed.meta | (meta or {}), packed.arrays)

        worthwhile = meta is not None and any(work.root for work in known)
        monitor.tick("preparing", fraction, save if worthwhile else None)

    return tick


def frames_of(
    problem: Problem,
    accuracy: Accuracy,
    tick: Tick,
    begun: Sequence[Groundwork] = (),
) -> tuple[Problem, list[Frame]]:
    """The channels' frames, and the problem with mu measured from their origin."""
    origin, frames, known = mean_energy(problem.channels), [], list(begun)
    for index, channel in enumerate(problem.channels):
        memo = {} if problem.reuse is None else problem.reuse.setdefault(f"folded/{index}", {})
        settings = origin, accuracy, problem.energy_density, memo

        def on_step(work: Groundwork, index: int = index) -> None:
            known[index : index + 1] = [work]
            tick((index + work.fraction) / len(problem.channels), known)

        tick(index / len(problem.channels), known)
        frames.append(
            Frame.build(channel, *settings, on_step, begun[index] if index < len(begun) else None)
        )
        known[index : index + 1] = [frames[-1].groundwork]
    return replace(problem, mu=None if problem.mu is None else problem.mu - origin), frames


def spectrum(frames: list[Frame]) -> tuple[tuple[float, float], float]:
    """Bounds for all channels, and a lower bound on their spectrum's width."""
    inner, outer = np.array([frame.ends for frame in frames]).transpose(1, 0, 2)
    low, high = float(outer.min()), float(outer.max())
    # A spectrum of one point has the width of its rounding, in which it is a flat band.
    return (low, high), max(float(inner[:, 1].max() - inner[:, 0].min()), (high - low) / 2)


def fresh(
    problem: Problem,
    accuracy: Accuracy,
    monitor: Monitor,
    attempt: int,
    begun: Sequence[Groundwork] = (),
) -> Run:
    """A run that has done no level yet."""
    prepared = (problem.reuse or {}).pop(PREPARED, None)
    if prepared is not None and prepared.problem.channels is problem.channels:
        return replace(prepared, monitor=monitor)
    began = time.perf_counter()
    tick = preparing(monitor, {"accuracy": asdict(accuracy), "attempt": attempt})
    problem, frames = frames_of(problem, accuracy, tick, begun)
    bounds, span = spectrum(frames)
    found = _recalled(problem, frames, bounds, span) or survey(
        problem,
        [frame.H for frame in frames],
        bounds,
        span,
        accuracy,
        lambda: tick(1.0, [frame.groundwork for frame in frames]),
    )
    window = Window(accuracy.step, found.centre, found.plan.width * found.radius)
    tracks = [_track(frame.H, found.plan) for frame in frames]
    return Run(
        problem, monitor, frames, tracks, Ledger(accuracy, found, window, attempt), [], None, began
    )


def remember(run: Run, mu: float) -> None:
    """Keep the plan and the Fermi level for the next problem."""
    memo, origin = run.frames[0].memo, run.frames[0].origin
    memo["survey"] = _settings(run.problem), run.ledger.survey, mu + origin


def _settings(problem: Problem) -> tuple[Any, ...]:
    sizes = len(problem.channels), problem.channels[0].H.n
    return problem.tol, problem.electrons, problem.kT, problem.states, sizes


def _recalled(
    problem: Problem, frames: list[Frame], bounds: tuple[float, float], span: float
) -> Survey | None:
    """The last problem's survey, if H has hardly changed. Level 0 checks its Fermi level."""
    settings, old, mu = frames[0].memo.get("survey", (None, None, None))
    if settings != _settings(problem) or not all(frame.drifted for frame in frames):
        return None
    centre = mu - frames[0].origin if problem.mu is None else problem.mu
    return replace(old, bounds=bounds, span=span, centre=centre)


def _track(H: Rows, plan: Plan) -> Track:
    """Cut each rank's rows into tiles, and those into blocks of about the plan's size."""
    tiling = Tiling.regular(H.local.shape[0], plan.tile, H.comm)
    size = 1 if plan.engine == "whole" else max(plan.block / plan.tile, 1)
    counts = [np.diff(even_cuts(m, max(round(m / size), 1))) for m in np.diff(tiling.cuts) if m]
    return Track(tiling, offsets(np.concatenate(counts)))


def resumed(problem: Problem, monitor: Monitor) -> Run | None:
    """The run that the monitor has saved, if any."""
    saved = [(level, stored) for level, stored in monitor.saved if "ledger" in stored.meta]
    partial = monitor.partial if len(saved) == len(monitor.saved) else None
    if not saved and partial is None:
        return None
    first, last = saved[0][1] if saved else partial, partial or saved[-1][1]
    assert first is not None
    comm, matrices = problem.comm, [channel.H for channel in problem.channels]
    if "ledger" not in first.meta:
        begun = groundwork.unpack(first, matrices, [even_cuts(H.n, comm.size) for H in matrices])
        accuracy = Accuracy(**first.meta["accuracy"])
        return fresh(problem, accuracy, monitor, first.meta["attempt"], begun)
    ledger = Ledger.from_meta(last.meta["ledger"])
    layouts = [state.unpack_layout(str(index), first, comm) for index in range(len(matrices))]
    begun = groundwork.unpack(first, matrices, [wanted.cuts for _, wanted in layouts])
    problem, frames = frames_of(problem, ledger.accuracy, preparing(monitor), begun)
    for index, (frame, (track, wanted)) in enumerate(zip(frames, layouts, strict=True)):
        # With an overlap, the tiniest entries of H differ with the number of ranks.
        both = patterns.stored_on(frame.H, patterns.union([frame.H, wanted]))
        frame.H, track.count = (
            wanted.with_values(patterns.values_at(both, wanted)),
            last.meta["counts"][index],
        )
        for level, stored in saved:
            projected = ledger.survey.plan.engine != "whole"
            state.unpack_level(str(index), stored, track, frame.H, projected, level is saved[-1][0])
    tracks = [track for track, _ in layouts]
    return Run(problem, monitor, frames, tracks, ledger, [level for level, _ in saved], partial)

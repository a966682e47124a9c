"""The levels that end in a step: level 0, and the sharpened ones after it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from parerg.linalg.tiles.exchange import moved
from parerg.methods.folded.basis import Localised
from parerg.methods.folded.entries import Entries
from parerg.methods.folded.plan import LARGEST_BLOCK, LARGEST_LAST
from parerg.methods.folded.runs import Run
from parerg.methods.folded.series import Series
from parerg.methods.folded.sharpen import NextStep, unblurred
from parerg.methods.folded.sources import FirstStep
from parerg.methods.folded.state import Stage
from parerg.methods.folded.survey import CORE
from parerg.methods.folded.sweep import Source, Space, Sweep
from parerg.methods.folded.window import CENTRED, WIDTH, Census, Window
from parerg.numerics.measure import Measure
from parerg.numerics.occupations import crossing
from parerg.parallel.comm import even_cuts

TRIALS = 6  # of a level, to centre its window; one is the rule
ZOOM = 3  # a window's energies over its child's


def first_sources(run: Run, series: np.ndarray) -> list[Source]:
    """The makers of level 0's rows."""
    survey, sources = run.ledger.survey, list[Source]()
    for frame, track in zip(run.frames, run.tracks, strict=True):
        common = frame.H, track.tiling, survey.bounds, series
        if survey.plan.engine == "whole":
            sources.append(Entries(*common))
        else:
            halo = (
                min(8 * survey.row_width, frame.H.n / 2) if survey.plan.engine == "cones" else None
            )
            sources.append(FirstStep(*common, run.ledger.accuracy.drop, survey.row_width, halo))
    return sources


def next_sources(run: Run, series: np.ndarray) -> list[Source]:
    """The makers of a deeper level's rows."""
    return [NextStep(space, series, run.ledger.accuracy.drop) for space in spaces(run)]


def first_level(run: Run) -> None:
    """The step of H itself, begun again more finely if it meets localised states."""
    with suppress(Localised):
        return _first_level(run)
    run.ledger.accuracy = run.ledger.accuracy.localised()
    run.ledger.window = replace(run.ledger.window, step=run.ledger.accuracy.step)
    return _first_level(run)


def _first_level(run: Run) -> None:
    """The step's exact traces show whether the window was well placed."""
    ledger, problem, survey = run.ledger, run.problem, run.ledger.survey
    window = replace(ledger.window, centre=run.saved_trial("centre") or ledger.window.centre)
    least = 0 if problem.electrons is None else window.step.beta * survey.radius / window.width
    for trial in range(TRIALS):
        series = Series(survey.energy, window, ledger.accuracy.ripple, least, False)
        blocks, project = [track.blocks for track in run.tracks], survey.plan.engine != "whole"
        sweeps = run.sweeps(
            first_sources(run, series.terms), blocks, {"centre": window.centre}, project
        )
        moments = np.array([sweep.moments() for sweep in sweeps])
        measure = Measure(run.weights @ moments)
        if problem.electrons is None or trial == TRIALS - 1:
            break
        census = Census(
            survey.energy(measure.points), measure.weights, problem.electrons, run.noise
        )
        better = census.correction(
            window, survey.bounds[0] - window.width, survey.bounds[1] + window.width, run.slack
        )
        if better is None:
            break
        window, sweeps = replace(window, centre=better), []
    distances = abs(series.positions - window.centre) + window.width
    ledger.error += series.cost(distances, measure)
    ledger.window, ledger.moments = window, moments.tolist()
    ledger.add_stairs(*first_stairs(run, measure))
    _close(run, sweeps, len(series.terms) - 1)


def first_stairs(run: Run, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """The staircase across the whole spectrum."""
    step = max(len(measure.points) // (2 * len(measure.moments)), 1)
    energies = run.ledger.survey.energy(np.r_[-1, measure.points[::step], 1])
    return energies, np.minimum(np.r_[0, measure.cumulative[::step], np.inf], run.problem.capacity)


def deeper_stairs(run: Run, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """The staircase in the middle of the current window."""
    chosen = np.flatnonzero(abs(measure.points) < 0.9)[:: len(measure.points) // 64]
    below = run.electrons - (measure.moments[0] - measure.moments[1]) / 2
    return run.ledger.window.energy(measure.points[chosen]), below + measure.cumulative[chosen]


def spaces(run: Run) -> list[Space]:
    """The current level of each channel."""
    return [track.space for track in run.tracks if track.space is not None]


def next_level(run: Run, stalled: bool) -> bool:
    """Zoom in once more. False if the temperature or the wanted eigenpairs forbid it.

    A level that has `stalled` did not shrink, so its states crowd at one energy.
    """
    ledger, problem = run.ledger, run.problem
    parent, accuracy = ledger.window, ledger.accuracy
    saved = run.saved_trial("window")
    window = parent.child(*saved) if saved else _child(run, _guess(run, stalled))
    if window is None:
        return False
    blocks = regroup(run, stalled)
    for trial in range(TRIALS):
        least = 0 if problem.electrons is None else window.step.beta / window.width
        series = Series(np.arcsin, window, accuracy.ripple, least, True)
        sweeps = run.sweeps(
            next_sources(run, series.terms), blocks, {"window": [window.centre, window.width]}, True
        )
        moments = np.array([sweep.moments() for sweep in sweeps])
        measure = Measure(run.weights @ moments)
        if problem.electrons is None or trial == TRIALS - 1:
            break
        target = problem.electrons - run.electrons + (measure.moments[0] - measure.moments[1]) / 2
        census = Census(np.arcsin(measure.points), measure.weights, target, run.noise)
        better = census.correction(
            window, window.width - np.pi / 2, np.pi / 2 - window.width, run.slack
        )
        if better is None:
            break
        window, sweeps = _child(run, better), []
        if window is None:
            return False
    if _loses_states(run, moments, window):
        return False
    ledger.add_stairs(*deeper_stairs(run, measure))
    ledger.error += (
        series.cost(2 * parent.reach, measure) + measure.moments[0] * accuracy.drop * parent.reach
    )
    ledger.window, ledger.blur = (
        window,
        ledger.blur * (parent.reach / max(window.reach, 1e-300)) ** 2,
    )
    _close(run, sweeps, len(series.terms) - 1)
    return True


def _close(run: Run, sweeps: list[Sweep], order: int) -> None:
    """Keep the sweeps' changes in rho, and go down to the spaces that they have found."""
    ledger, deltas = run.ledger, [sweep.delta() for sweep in sweeps]
    energy, dim, fill = run.add(deltas), max(sweep.tiling.dim for sweep in sweeps), run.fill
    ledger.blur += ledger.accuracy.ripple
    peaks = [0.0]
    for track, sweep, delta, weight in zip(run.tracks, sweeps, deltas, run.weights, strict=True):
        change = delta if track.space is None else track.space.A.with_data(delta)
        basis, track.space = None, None
        if sweep.finder is not None:
            basis, track.space, discarded, peak = sweep.project(ledger.accuracy)
            peaks.append(peak)
            ledger.error += weight * discarded * ledger.survey.radius
            if ledger.blur > ledger.accuracy.blur and run.levels:
                track.space = unblurred(track.space, ledger.accuracy.drop)
        track.stages.append(Stage(change, basis))
    ledger.peak = ledger.peak if run.levels else max(peaks)
    ledger.blur = min(ledger.blur, ledger.accuracy.blur)
    run.report(run.describe(dim, order, fill, energy))


def _guess(run: Run, stalled: bool) -> float:
    """The Fermi level's angle, if the window's states are evenly spread or else all alike."""
    if run.problem.electrons is None:
        return 0.0
    traces = [(space.G.trace(), space.G.dot(space.X)) for space in spaces(run)]
    weight, mean = run.problem.comm.allreduce(run.weights @ np.array(traces))
    missing = run.problem.electrons - run.electrons
    if abs(missing) <= run.noise or weight <= run.noise:
        return 0.0
    if stalled:
        return float(np.arcsin(np.clip(mean / weight, -0.95, 0.95)))
    step = run.ledger.window.step
    area = 2 * np.mean(1 - step(np.linspace(-1, 1, 200)) ** 2)
    angle = float(np.arcsin(step(np.clip(missing * area / weight, -0.2, 0.2))))
    return angle if abs(angle) > 0.6 * CENTRED * WIDTH else 0.0  # an odd step costs half as much


def _child(run: Run, centre: float) -> Window | None:
    """The next window at this angle, unless the Fermi function is too wide for a narrower one."""
    parent, needed = run.ledger.window, run.ledger.accuracy.thermal_reach * run.problem.kT
    window = parent.child(centre, WIDTH)
    if window.reach >= needed:
        return window
    if parent.reach < 1.7 * needed or parent.child(centre, 1.4).reach < needed:
        return None
    return parent.child(
        centre, crossing(lambda width: parent.child(centre, width).reach, needed, 0, 1.4, 12)
    )


def _loses_states(run: Run, moments: np.ndarray, window: Window) -> bool:
    """Whether a channel's wanted eigenpairs would not fit into the window's core."""
    if not run.problem.states or moments[:, 0].max() > LARGEST_LAST:
        return False
    ends = np.sin(window.centre + CORE * window.width * np.array([-1, 1]))
    counts = [np.diff(np.interp(ends, m.points, m.cumulative))[0] for m in map(Measure, moments)]
    return min(counts) < 1.5 * run.problem.states + 4


def regroup(run: Run, stalled: bool) -> list[np.ndarray]:
    """Merge tiles into blocks as wide as the next step's range, and deal whole blocks to ranks.

    Saved progress names these blocks by number, so they must not depend on the number of ranks.
    """
    groups = []
    for track in run.tracks:
        assert track.space is not None
        tiling, comm = track.space.A.rows, track.space.A.comm
        count, size = len(tiling.sizes), max(tiling.dim, 1) / len(tiling.sizes)
        neighbours = comm.allreduce(len(track.space.A.indices)) / count - 1
        merge = min(ZOOM * max(neighbours / 2, 1), (128 if stalled else LARGEST_BLOCK) / size)
        blocks = int(np.clip(round(count / merge), 1, count))
        groups.append(even_cuts(count, blocks))
        dealt = tiling.dealt(groups[-1])
        track.space = Space(*(moved(matrix, dealt, dealt) for matrix in vars(track.space).values()))
    return groups

"""The levels that end in a step: level 0, and the sharpened ones after it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from parerg.methods.folded import first_pass
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.engines import backend_of
from parerg.methods.folded.error import DEVIATIONS
from parerg.methods.folded.filters.count import ElectronCount, electrons_in_step
from parerg.methods.folded.filters.filter import Filter
from parerg.methods.folded.filters.series import StepSeries
from parerg.methods.folded.filters.sharpened import SharpenedFilter
from parerg.methods.folded.filters.window import CENTRED, RESOLVED, WIDTH, Window
from parerg.methods.folded.projection.basis import Localised
from parerg.methods.folded.projection.operators import ProjectedOperators, restore_G
from parerg.methods.folded.projection.sweep import Sweep
from parerg.methods.folded.setup.plan import LARGEST_BLOCK, LARGEST_LAST
from parerg.methods.folded.setup.spectrum import (
    SpectralEstimate,
    Survey,
    geometry_of,
    room_for_eigenpairs,
)
from parerg.methods.folded.state import ChannelState, LevelCorrection, SharedState
from parerg.numerics.moments import ChebyshevMoments
from parerg.parallel.comm import even_cuts

TRIALS = 6  # of a level, to centre its window; one is the rule
ZOOM = 3  # a window's energies over its child's, and so the growth of the step's range
STALLED_BLOCK = 128  # rows: where the states are all alike, a larger block keeps them all too
# Of its half-width: how far off centre mu may lie in a window whose states are found at once. G is
# still 0.01 there, well above the rim.
OFF_CENTRE = 0.5
IN_GAP = 0.2  # states: a count that is this near to a whole number is that of a gap
# A first guess stays where the step is nearly straight, and is rounded to 0 well inside the range
# that passes as centred, since an odd step costs half as much.
FARTHEST_GUESS, FARTHEST_MEAN, ROUNDED_GUESS = 0.2, 0.95, 0.6 * CENTRED * WIDTH
DOS_POINTS, DOS_RANGE = 64, 0.9  # of a deeper level; nearer to |x| = 1, ghosts are counted too


def first_level(attempt: Attempt) -> None:
    """Make level 0, and begin it again more finely if it meets localised states."""
    shared = attempt.shared
    # Only the window's own states can tell where among a few levels in a gap mu lies.
    trusted = shared.spectrum.gapped and not (
        shared.spectrum.plan.projects or attempt.problem.states
    )
    with suppress(Localised):
        return _first_level(attempt, 1 if trusted else TRIALS)
    shared.thresholds = shared.thresholds.localised()
    shared.window = replace(shared.window, step=shared.thresholds.step)
    return _first_level(attempt, TRIALS)


def first_level_elsewhere(attempt: Attempt) -> bool:
    """Begin again with a window that is centred on the Fermi level. False if this one is."""
    shared = attempt.shared
    window = _better_window(attempt, 0.0, CENTRED)
    if window is None:
        return False
    attempt.monitor.restart("the Fermi level lies outside the first window")
    attempt.levels, attempt.partial = [], None
    attempt.channels = [replace(c, count=0.0, corrections=[]) for c in attempt.channels]
    spectrum = replace(shared.spectrum, gapped=False)
    attempt.shared = SharedState(shared.thresholds, spectrum, window, shared.attempt)
    first_level(attempt)
    return True


def _first_level(attempt: Attempt, trials: int) -> None:
    """Make the step of H itself. Its traces show whether the window was well placed."""
    shared, problem, spectrum = attempt.shared, attempt.problem, attempt.shared.spectrum
    window = replace(shared.window, centre=attempt.saved_trial("centre") or shared.window.centre)
    within = CENTRED if spectrum.plan.projects or problem.kT or problem.states else OFF_CENTRE
    for trial in range(1, trials + 1):
        # A series near an end of the spectrum is short, but its traces must serve any centre.
        least = 0 if problem.mu is not None else window.step.beta * spectrum.radius / window.width
        series = StepSeries(spectrum.energy, window, shared.thresholds.ripple, least, False)
        shared.window, place = window, {"centre": window.centre}
        passes = first_pass.first_passes(attempt, series.terms[None], window.centre, place)
        shared.traces = [found.traces().tolist() for found in passes]
        noise = first_pass.count_deviation(attempt, passes)
        if trial == trials or (better := _better_window(attempt, noise, within)) is None:
            break
        passes, window = [], better
    moments = ChebyshevMoments(attempt.weights @ np.array(shared.traces))
    deltas = [found.delta() for found in passes]
    first_pass.charge(attempt, passes, deltas, series.terms)
    distances = abs(series.positions - window.centre) + window.width
    shared.budget.charge("series", series.energy_error(distances, moments))
    shared.refine_dos(*whole_dos(spectrum, moments, attempt.problem.capacity))
    _go_down(attempt, passes, deltas, series.order)


def _better_window(attempt: Attempt, noise: float, within: float) -> Window | None:
    """Return where level 0's traces would put its window, or None if that is `within` this one."""
    shared, spectrum, window = attempt.shared, attempt.shared.spectrum, attempt.shared.window
    if (electrons := attempt.problem.electrons) is None:
        return None
    moments = ChebyshevMoments(attempt.weights @ np.array(shared.traces))
    energies = spectrum.energy(moments.points)
    count = ElectronCount(energies, moments.weights, electrons, attempt.count_noise)
    ends = spectrum.bounds[0] - window.width, spectrum.bounds[1] + window.width
    if (centre := count.better_centre(window, *ends, _slack(attempt, noise), within)) is None:
        return None
    width = window.width if spectrum.plan.projects else _width_around(attempt, centre)
    return replace(window, centre=centre, width=width)


def _width_around(attempt: Attempt, mu: float) -> float:
    """Plan again for a window that has moved to `mu`, where it may hold many more states."""
    shared, problem = attempt.shared, replace(attempt.problem, electrons=None, mu=mu)
    spectrum, hamiltonians = shared.spectrum, [channel.hamiltonian for channel in attempt.channels]
    geometry = geometry_of(problem, hamiltonians[0], spectrum.bounds)
    survey = Survey(
        problem, hamiltonians, spectrum.bounds, spectrum.width, shared.attempt, geometry
    )
    found = survey.estimate(
        lambda: attempt.monitor.tick("level 0", 0.0),
        lambda plan: plan.engine == spectrum.plan.engine and not plan.block and plan.width > 0,
    ).plan
    return found.width * spectrum.radius if found.width else shared.window.width


def next_level(attempt: Attempt, stalled: bool) -> bool:
    """Zoom in once more. False if the temperature or the wanted eigenpairs forbid it.

    A level that has `stalled` did not shrink, so its states crowd at one energy.
    """
    shared, problem = attempt.shared, attempt.problem
    parent, thresholds = shared.window, shared.thresholds
    narrowest = thresholds.thermal_half_width * problem.kT
    if saved := attempt.saved_trial("window"):
        window: Window | None = parent.child(*saved)
    else:
        window = parent.zoomed(_guessed_centre(attempt, stalled), narrowest)
    if window is None:
        return False
    blocks = [merge_blocks(channel, stalled) for channel in attempt.channels]
    for trial in range(TRIALS):
        least = 0 if problem.electrons is None else window.step.beta / window.width
        series = StepSeries(np.arcsin, window, thresholds.ripple, least, True)
        place = {"window": [window.centre, window.width]}
        sweeps = attempt.sweep(next_filters(attempt, series.terms), blocks, place, True)
        traces = np.array([sweep.traces() for sweep in sweeps])
        moments = ChebyshevMoments(attempt.weights @ traces)
        if problem.electrons is None or trial == TRIALS - 1:
            break
        target = problem.electrons - attempt.electrons + electrons_in_step(moments)
        angles, farthest = np.arcsin(moments.points), np.pi / 2 - window.width
        count = ElectronCount(angles, moments.weights, target, attempt.count_noise)
        better = count.better_centre(window, -farthest, farthest, _slack(attempt))
        if better is None:
            break
        window, sweeps = parent.zoomed(better, narrowest), []
        if window is None:
            return False
    if _loses_eigenpairs(problem.states, traces, window):
        return False
    shared.refine_dos(*window_dos(parent, moments, attempt.electrons))
    shared.budget.charge("series", series.energy_error(2 * parent.half_width, moments))
    shared.budget.charge("dropped entries", moments.traces[0] * thresholds.drop * parent.half_width)
    shared.window = window
    shared.sinking *= (parent.half_width / max(window.half_width, 1e-300)) ** 2
    _go_down(attempt, sweeps, [sweep.delta() for sweep in sweeps], series.order)
    return True


def next_filters(attempt: Attempt, series: np.ndarray) -> list[Filter]:
    """Each channel's step at a deeper level."""
    drop = attempt.shared.thresholds.drop
    return [SharpenedFilter(operators, series, drop) for operators in attempt.operators]


def merge_blocks(channel: ChannelState, stalled: bool) -> np.ndarray:
    """Group the level's tiles into blocks as wide as the next step's range. Gives their firsts.

    The operators are dealt out anew, in whole blocks. Saved progress names the blocks by number,
    so they must not depend on the number of ranks.
    """
    assert channel.operators is not None
    H = channel.operators.H
    count, size = len(H.rows.sizes), max(H.rows.dim, 1) / len(H.rows.sizes)
    neighbours = H.tiles_stored() / count - 1  # two in a wire
    largest = STALLED_BLOCK if stalled else LARGEST_BLOCK
    merged = min(ZOOM * max(neighbours / 2, 1), largest / size)
    groups = even_cuts(count, int(np.clip(round(count / merged), 1, count)))
    channel.operators = channel.operators.redistributed(H.rows.dealt(groups))
    return groups


def whole_dos(
    spectrum: SpectralEstimate, moments: ChebyshevMoments, capacity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Energies across the spectrum, two for each of level 0's moments, and the electrons below."""
    stride = max(len(moments.points) // (2 * len(moments.traces)), 1)
    energies = spectrum.energy(np.r_[-1, moments.points[::stride], 1])
    return energies, np.minimum(np.r_[0, moments.cumulative[::stride], np.inf], capacity)


def window_dos(
    window: Window, moments: ChebyshevMoments, electrons: float
) -> tuple[np.ndarray, np.ndarray]:
    """The same inside a window, from the moments of its X and the `electrons` in rho so far."""
    chosen = np.flatnonzero(abs(moments.points) < DOS_RANGE)[:: len(moments.points) // DOS_POINTS]
    below = electrons - electrons_in_step(moments)
    return window.energy(moments.points[chosen]), below + moments.cumulative[chosen]


def _go_down(
    attempt: Attempt, sweeps: first_pass.Passes, deltas: list[np.ndarray], order: int
) -> None:
    """Keep the sweeps' changes in rho, and go on to the levels that they have projected."""
    shared, thresholds, first = attempt.shared, attempt.shared.thresholds, not attempt.levels
    energy, fill = attempt.absorb(deltas), attempt.channels[0].fill
    dim = (
        max(level.dim for level in attempt.operators)
        if not first
        else attempt.channels[0].tiling.dim
    )
    shared.sinking += thresholds.ripple
    peak = 0.0
    for channel, sweep, delta in zip(attempt.channels, sweeps, deltas, strict=True):
        change = delta if channel.operators is None else channel.operators.H.with_values(delta)
        basis, channel.operators = None, None
        if isinstance(sweep, Sweep) and sweep.finder is not None:
            below = sweep.projection(backend_of(attempt.problem).matrices, thresholds.drop)
            basis, channel.operators, peak = below.basis, below.operators, max(peak, below.peak)
            lost = channel.weight * below.discarded * shared.spectrum.radius
            shared.budget.charge("discarded weight", lost)
            del below
            if shared.sinking > thresholds.sinking and not first:
                channel.operators = restore_G(channel.operators, thresholds.drop)
        channel.corrections.append(LevelCorrection(change, basis))
    shared.peak = peak if first else shared.peak
    shared.sinking = min(shared.sinking, thresholds.sinking)
    attempt.report(attempt.describe(dim, order, fill, energy))


def _slack(attempt: Attempt, deviation: float = 0.0) -> float:
    """Return the excess of electrons up to which a step is in the gap above the filled states.

    That needs a count of whole states. `deviation` is the noise of probing in the excess.
    """
    weights, electrons = attempt.weights, attempt.problem.electrons or 0.0
    whole = abs(electrons - weights[0] * round(electrons / weights[0])) <= attempt.count_noise
    slack = np.clip(DEVIATIONS * deviation, IN_GAP * weights[0], weights[0] / 2)
    return float(slack) if whole and (weights == weights[0]).all() else 0.0


def _guessed_centre(attempt: Attempt, stalled: bool) -> float:
    """The Fermi level's angle, if the window's states are evenly spread or else all alike."""
    if attempt.problem.electrons is None:
        return 0.0
    weight, moment = _weight_and_moment(attempt.operators, attempt.weights)
    missing, step = attempt.problem.electrons - attempt.electrons, attempt.shared.window.step
    if abs(missing) <= attempt.count_noise or weight <= attempt.count_noise:
        return 0.0
    if stalled:
        return float(np.arcsin(np.clip(moment / weight, -FARTHEST_MEAN, FARTHEST_MEAN)))
    # Tr G is the density of states times the area under 1 - x x.
    area = 2 * np.mean(1 - step(np.linspace(-1, 1, 200)) ** 2)
    shift = np.clip(missing * area / weight, -FARTHEST_GUESS, FARTHEST_GUESS)
    angle = float(np.arcsin(step(shift)))
    return angle if abs(angle) > ROUNDED_GUESS else 0.0


def _weight_and_moment(levels: Sequence[ProjectedOperators], weights: np.ndarray) -> np.ndarray:
    """Tr G and Tr G X, summed over the channels."""
    traces = [(level.G.trace(), level.G.dot(level.X)) for level in levels]
    return levels[0].G.comm.allreduce(weights @ np.array(traces))


def _loses_eigenpairs(wanted: int, traces: np.ndarray, window: Window) -> bool:
    """Whether the window would resolve too few of a channel's states, while the level is small."""
    if not wanted or traces[:, 0].max() > LARGEST_LAST:
        return False
    ends = np.sin(window.centre + RESOLVED * window.width * np.array([-1, 1]))
    fewest = min(ChebyshevMoments(channel).states_between(ends) for channel in traces)
    return fewest < room_for_eigenpairs(wanted)

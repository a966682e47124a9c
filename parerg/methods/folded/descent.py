"""The loop over levels, and the choice of how it ends."""

import numpy as np

from parerg.methods.folded import checkpoint, levels
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.last_level.flat_band import flat_band
from parerg.methods.folded.last_level.occupy import LastLevel, occupy
from parerg.methods.folded.last_level.ritz import RIM, diagonalise
from parerg.methods.folded.last_level.states import WindowStates
from parerg.methods.folded.last_level.subspace import FilteredSubspace
from parerg.methods.folded.last_level.thermal import thermal_level
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.methods.folded.setup.plan import LARGEST_LAST, worth_diagonalising
from parerg.numerics.moments import ChebyshevMoments
from parerg.parallel.events import phase

STALLED = 0.7  # a level that keeps more than this share of its parent's dimension
THERMAL_EFFORT = 10  # a series for the Fermi function, in sharpened levels: long, and done twice
# Of sqrt(tol) dE: the states of so narrow a window are near enough to mu to share their electrons.
UNRESOLVED = 0.5
EXHAUSTED = 0.1  # of the ripple times dE: a narrower window would only sort the noise
FLAT_BAND_SHARE = 0.25  # of the error that the ripple allows: what taking a band as flat may cost


def descend(attempt: Attempt) -> LastLevel:
    """Zoom in until the window's states can be filled."""
    plan, problem = attempt.shared.spectrum.plan, attempt.problem
    if not plan.width:
        return thermal_level(attempt)
    if not attempt.levels:
        levels.first_level(attempt)
    if plan.engine == "whole":
        return _occupy(attempt, *_filtered_subspaces(attempt))
    while True:
        dim = max(level.dim for level in attempt.operators)
        stalled = dim > STALLED * attempt.levels[-1].dim
        flat = _flat_bands(attempt, stalled)
        if flat is not None:
            break
        if not levels.next_level(attempt, stalled):
            needs_no_vectors = not problem.states or dim > LARGEST_LAST
            small = all(_is_small(level, THERMAL_EFFORT) for level in attempt.operators)
            if problem.kT and needs_no_vectors and not small:
                return thermal_level(attempt)
            flat = [None] * len(attempt.channels)
            break
    attempt.monitor.tick(f"level {len(attempt.levels)}", 0.0)
    with phase("Finish"):
        pairs = zip(flat, attempt.operators, strict=True)
        states = [band or diagonalise(level, attempt.shared.window) for band, level in pairs]
    return _occupy(attempt, states, dim)


def _is_small(level: ProjectedOperators, effort: float = 1.0) -> bool:
    return worth_diagonalising(level.dim, level.G.entries_stored(), effort / level.G.comm.size)


def _flat_bands(attempt: Attempt, stalled: bool) -> list[WindowStates | None] | None:
    """For each channel its flat band, or None if it is small. None if some channel is neither."""
    shared, tol = attempt.shared, attempt.problem.tol
    window, thresholds, dE = shared.window, shared.thresholds, shared.spectrum.width / 2
    unresolved = window.half_width < UNRESOLVED * np.sqrt(tol) * dE
    exhausted = window.half_width < EXHAUSTED * thresholds.ripple * shared.spectrum.radius
    allowed = FLAT_BAND_SHARE * thresholds.ripple * attempt.channels[0].tiling.dim * dE
    bands: list[WindowStates | None] = []
    for level in attempt.operators:
        band = None
        if not _is_small(level):
            if stalled:
                with phase("Finish"):
                    band = flat_band(level, window.half_width, thresholds.drop, unresolved)
            if not exhausted and (band is None or band.spectrum.error > allowed):
                return None
        bands.append(band)
    return bands


def _filtered_subspaces(attempt: Attempt) -> tuple[list[WindowStates], int]:
    """The window's states where level 0 is one block, and their largest number."""
    shared, states = attempt.shared, []
    subspaces = [
        FilteredSubspace(
            channel.hamiltonian.H,
            shared.spectrum.bounds,
            shared.window,
            ChebyshevMoments(np.array(traces)),
        )
        for channel, traces in zip(attempt.channels, shared.traces, strict=True)
    ]

    def arrays() -> checkpoint.Arrays:
        return checkpoint.sample_arrays([subspace.samples for subspace in subspaces])

    if attempt.partial:
        for index, subspace in enumerate(subspaces):
            subspace.samples = checkpoint.read_samples(attempt.partial, index, subspace.H)
    for index, subspace in enumerate(subspaces):
        subspace.sample(attempt.ticker(index, {"samples": True}, arrays))
    for subspace, weight in zip(subspaces, attempt.weights, strict=True):
        states.append(subspace.states(lambda: attempt.monitor.tick("level 1", 1.0)))
        leak = weight * len(subspace.chosen) * shared.thresholds.ripple * shared.spectrum.radius
        shared.budget.charge("series", leak)
    return states, max(len(subspace.chosen) for subspace in subspaces)


def _occupy(attempt: Attempt, states: list[WindowStates], dim: int) -> LastLevel:
    shared, counts = attempt.shared, [channel.count for channel in attempt.channels]
    width = 2 * shared.spectrum.radius
    shell = shared.thresholds.shell(width, attempt.channels[0].hamiltonian.origin)
    resolved = shared.window.energy(np.sqrt(1 - max(RIM)) * np.array([-1, 1]))
    ranges = shared.window.ends, resolved
    with phase("Finish"):
        return occupy(attempt.problem, states, counts, dim, *ranges, shell, width, shared.budget)

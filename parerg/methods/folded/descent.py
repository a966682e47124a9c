"""The loop over levels, and the choice of how it ends."""

from dataclasses import replace

import numpy as np

from parerg.linalg.patterns import on_diagonal
from parerg.methods.contract import Problem
from parerg.methods.folded import checkpoint, levels
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.error import Thresholds
from parerg.methods.folded.filters.window import CENTRED
from parerg.methods.folded.first_pass import first_window
from parerg.methods.folded.last_level.edges import gap_edges
from parerg.methods.folded.last_level.flat_band import flat_band
from parerg.methods.folded.last_level.occupy import LastLevel, occupy, states_below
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
EDGE_SHARE = 0.5  # of sqrt(tol) dE: the error of an edge that lies outside the window


def descend(attempt: Attempt) -> LastLevel:
    """Zoom in until the window's states can be filled."""
    plan, problem = attempt.shared.spectrum.plan, attempt.problem
    if not plan.width:
        return thermal_level(attempt)
    if not attempt.levels:
        levels.first_level(attempt)
    if not plan.projects:
        return _without_blocks(attempt)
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


def _without_blocks(attempt: Attempt) -> LastLevel:
    """Find and fill the window's states. A window in a gap moves if they show that it must."""
    last, shared = _occupy(attempt, *_filtered_subspaces(attempt)), attempt.shared
    # The tails of the Fermi function must lie within the window too.
    margin = shared.window.width - abs(last.mu - shared.window.centre)
    cut_off = margin < (1 - CENTRED) * shared.thresholds.thermal_half_width * attempt.problem.kT
    if (
        (last.missed or cut_off)
        and shared.spectrum.gapped
        and levels.first_level_elsewhere(attempt)
    ):
        return _without_blocks(attempt)
    return _with_edges(attempt, last)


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
    """The window's states where level 0 has no blocks, and their largest number."""
    shared, states, problem = attempt.shared, [], attempt.problem
    fine = Thresholds.of(problem, shared.attempt) if shared.thresholds.slack else shared.thresholds
    subspaces = [
        FilteredSubspace(
            channel.hamiltonian.H,
            channel.hamiltonian.steps(shared.spectrum.bounds, problem.engine),
            shared.spectrum.bounds,
            first_window(shared),
            fine.step.beta,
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
    noise = np.zeros(len(counts))
    if shared.thresholds.slack:
        # This count has noise from all over the sample, which must not go into the window's states.
        below = np.array([states_below(n, s.spectrum) for n, s in zip(counts, states, strict=True)])
        noise = below - below.round()
    width = 2 * shared.spectrum.radius
    shell = shared.thresholds.shell(width, attempt.channels[0].hamiltonian.origin)
    resolved = first_window(shared).energy(np.sqrt(1 - max(RIM)) * np.array([-1, 1]))
    ranges = shared.window.ends, resolved
    with phase("Finish"):
        counts = (counts - noise).tolist()
        last = occupy(attempt.problem, states, counts, dim, *ranges, shell, width, shared.budget)
    if attempt.problem.mu is None and noise.any():
        shared.budget.charge("miscount", width * attempt.weights @ abs(noise))
        for channel, delta, excess in zip(attempt.channels, last.deltas, noise, strict=True):
            delta[on_diagonal(channel.hamiltonian.H)] -= excess / channel.tiling.dim
    return last


def _with_edges(attempt: Attempt, last: LastLevel) -> LastLevel:
    """Add the edges of the gap that the window has left open, and put mu in its middle."""
    problem, spectrum = attempt.problem, attempt.shared.spectrum
    if last.missed or None not in (last.homo, last.lumo):
        return last
    bound = np.sqrt(problem.tol) * spectrum.width / 2
    settings = spectrum.bounds, last.mu, EDGE_SHARE * bound
    belows, aboves = list[float | None](), list[float | None]()
    for channel in attempt.channels:
        with phase("Finish"):
            H = channel.hamiltonian.H
            edges = gap_edges(H, *settings, lambda: attempt.monitor.tick("level 1", 1.0))
        if edges is None:
            return last
        belows.append(edges[0])
        aboves.append(edges[1])
    homo = (
        max((e for e in belows if e is not None), default=None) if last.homo is None else last.homo
    )
    lumo = (
        min((e for e in aboves if e is not None), default=None) if last.lumo is None else last.lumo
    )
    if problem.mu is not None or homo is None or lumo is None:
        return replace(last, homo=homo, lumo=lumo)
    loose = last.mu_is_loose and thermal_shift(problem) > (1 - EDGE_SHARE / 2) * bound
    return replace(last, homo=homo, lumo=lumo, mu=(homo + lumo) / 2, mu_is_loose=loose)


def thermal_shift(problem: Problem) -> float:
    """Return how far a temperature can move mu from the middle of a gap: kT ln(states) / 2.

    At most all states lie at one edge, and at least one at the other.
    """
    return (
        problem.kT * float(np.log(problem.capacity / min(c.weight for c in problem.channels))) / 2
    )

"""The loop over levels, and the choice of how it ends."""

import numpy as np

from parerg.methods.folded import cores, levels
from parerg.methods.folded.ending import Ending, filled
from parerg.methods.folded.plan import LARGEST_LAST, worth_diagonalising
from parerg.methods.folded.runs import Run
from parerg.methods.folded.sampler import Sampler
from parerg.methods.folded.state import Arrays
from parerg.methods.folded.sweep import Space
from parerg.methods.folded.thermal import thermal_level
from parerg.numerics.measure import Measure
from parerg.parallel.events import phase

STALLED = 0.7  # a level that keeps more than this share of its parent's dimension
SHELL = 25  # ripples, in units of the spectrum's width: the noise in a last energy


def descend(run: Run) -> Ending:
    """Zoom in until the levels can be finished."""
    plan = run.ledger.survey.plan
    if not plan.width:
        return thermal_level(run)
    if not run.levels:
        levels.first_level(run)
    if plan.engine == "whole":
        return _filled(run, *_sampled(run))
    while True:
        dim = max(space.G.rows.dim for space in levels.spaces(run))
        stalled = dim > STALLED * run.levels[-1].dim
        flats = _flat_bands(run, stalled)
        if flats is not None:
            break
        if not levels.next_level(run, stalled):
            too_warm = not run.problem.states or dim > LARGEST_LAST
            if (
                run.problem.kT
                and too_warm
                and not all(_small(space, 10) for space in levels.spaces(run))
            ):
                return thermal_level(run)
            flats = [None] * len(run.tracks)
            break
    run.monitor.tick(f"level {len(run.levels)}", 0.0)
    with phase("Finish"):
        pairs = zip(flats, levels.spaces(run), strict=True)
        found = [flat or cores.diagonalised(space, run.ledger.window) for flat, space in pairs]
    return _filled(run, found, dim)


def _small(space: Space, effort: float = 1.0) -> bool:
    G = space.G
    return worth_diagonalising(G.rows.dim, G.comm.allreduce(len(G.data)), effort / G.comm.size)


def _flat_bands(run: Run, stalled: bool) -> list[cores.Core | None] | None:
    """For each channel its flat band, or None if it is small. None if some channel is neither."""
    ledger, problem, flats = run.ledger, run.problem, list[cores.Core | None]()
    window, radius = ledger.window, ledger.survey.span / 2
    unresolved = window.reach < 0.5 * np.sqrt(problem.tol) * radius
    exhausted = window.reach < 0.1 * ledger.accuracy.ripple * ledger.survey.radius
    for space in levels.spaces(run):
        core = None
        if not _small(space):
            if stalled:
                with phase("Finish"):
                    core = cores.flat(space, window, ledger.accuracy.drop, unresolved)
            allowed = 0.25 * ledger.accuracy.ripple * run.frames[0].H.n * radius
            if not exhausted and (core is None or core.spectrum.error > allowed):
                return None
        flats.append(core)
    return flats


def _sampled(run: Run) -> tuple[list[cores.Core], int]:
    """The states of a level 0 that is one block."""
    ledger = run.ledger
    pairs = zip(run.frames, ledger.moments, strict=True)
    samplers = [
        Sampler(f.H, ledger.survey.bounds, ledger.window, Measure(np.array(m))) for f, m in pairs
    ]

    def arrays() -> Arrays:
        return {f"{index}/samples": sampler.block for index, sampler in enumerate(samplers)}

    found = []
    for index, sampler in enumerate(samplers):
        if run.partial:
            rows = sampler.H.start, sampler.H.start + len(sampler.block)
            sampler.block = run.partial.read(f"{index}/samples", *rows)
    for index, sampler in enumerate(samplers):
        sampler.sample(run.ticker(index, {"samples": True}, arrays))
    for sampler, weight in zip(samplers, run.weights, strict=True):
        found.append(sampler.core(lambda: run.monitor.tick("level 1", 1.0)))
        ledger.error += weight * len(sampler.chosen) * ledger.accuracy.ripple * ledger.survey.radius
    return found, max(len(sampler.chosen) for sampler in samplers)


def _filled(run: Run, found: list[cores.Core], dim: int) -> Ending:
    ledger, counts = run.ledger, [track.count for track in run.tracks]
    span = 2 * ledger.survey.radius
    shell = SHELL * ledger.accuracy.ripple * span + 1e-14 * abs(run.frames[0].origin)
    with phase("Finish"):
        return filled(run.problem, found, counts, dim, ledger.window.ends, shell, span)

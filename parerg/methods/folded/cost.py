"""Predicts the time and memory of a run."""

from dataclasses import replace

import numpy as np

from parerg.methods.contract import Estimate, Monitor, Problem
from parerg.methods.folded import start
from parerg.methods.folded.accuracy import Accuracy
from parerg.methods.folded.plan import Shape, tile_rate
from parerg.methods.folded.probe import STEPS
from parerg.methods.folded.small import needs_no_levels
from parerg.methods.folded.survey import survey

OVERLAP_HOPS = 8  # the range of S^(-1/2) in hops of S
OVERLAP_PRODUCTS = 30
PER_ENTRY = 4e-7  # seconds of sparse bookkeeping for each entry of the orthonormal H


def estimate(problem: Problem) -> Estimate:
    """The survey is that of the run, which takes it over through `problem.reuse`.

    Removing an overlap can cost as much as a dense solve, so then the survey is of H alone.
    """
    channels, ranks, n = problem.channels, problem.comm.size, problem.channels[0].H.n
    if needs_no_levels(problem):
        return Estimate(0.01, 1e6 * ranks, 1e6)
    accuracy, seconds, memory = Accuracy.of(problem), 0.0, 0.0
    if all(channel.S is None for channel in channels) and not problem.energy_density:
        attempt = start.fresh(problem, accuracy, Monitor(), 1)
        if problem.reuse is not None:
            problem.reuse[start.PREPARED] = attempt
        plan = attempt.ledger.survey.plan
    else:
        bare = tuple(replace(channel, S=None) for channel in channels)
        bare_problem = replace(problem, channels=bare, energy_density=False, reuse=None)
        bare_problem, frames = start.frames_of(bare_problem, accuracy, start.preparing(Monitor()))
        hops = OVERLAP_HOPS if channels[0].S is not None else 1
        widths = []

        def reshape(shape: Shape) -> Shape:
            widths.append(max(float(shape.growth(hops)), min(hops * shape.row_entries, n)))
            growth = replace(
                shape.growth, volume=max(shape.growth.volume, widths[0] * (STEPS / hops) ** 0.5)
            )
            return replace(shape, row_entries=widths[0], growth=growth)

        matrices = [frame.H for frame in frames]
        plan = survey(
            bare_problem, matrices, *start.spectrum(frames), accuracy, lambda: None, reshape
        ).plan
        width = min(widths[0] + 128, n) * np.sqrt(matrices[0].local.dtype.itemsize / 8)
        seconds = (
            n * (OVERLAP_PRODUCTS * 2 * width**2 / tile_rate(64) + PER_ENTRY * widths[0]) / ranks
        )
        memory = 60 * n * width
    total = len(channels) * (plan.bytes_total + memory)
    share = (total - plan.bytes_root) / ranks + plan.bytes_root
    return Estimate(len(channels) * (plan.seconds + seconds), total, share)

"""A last level that ends in the Fermi function itself, by a series."""

import numpy as np

from parerg.methods.folded import levels
from parerg.methods.folded.ending import Ending
from parerg.methods.folded.runs import Run
from parerg.methods.folded.series import Series
from parerg.methods.folded.window import Census
from parerg.numerics.chebyshev import Function
from parerg.numerics.measure import Measure
from parerg.numerics.occupations import TAIL, entropy, fermi

OFF_CENTRE = 0.45  # of the window's half-width: as far as mu may go


def thermal_level(run: Run) -> Ending:
    """The traces of one pass give mu and the entropy, and a second pass uses that mu."""
    ledger, problem, kT = run.ledger, run.problem, run.problem.kT
    survey, window, first = ledger.survey, ledger.window, not run.levels
    energy: Function
    if first:
        energy, sources, blocks = (
            survey.energy,
            levels.first_sources,
            [t.blocks for t in run.tracks],
        )
        mu, (low, high) = survey.centre, np.array(survey.bounds) + TAIL * kT * np.array([-1, 1])
    else:
        energy, sources, blocks = window.energy, levels.next_sources, levels.regroup(run, False)
        low, mu, high = window.energy(window.step(OFF_CENTRE * np.array([-1, 0, 1])))
    mu = float(run.saved_trial("mu") or (mu if problem.mu is None else problem.mu))
    ripple = ledger.accuracy.ripple
    for _ in range(levels.TRIALS):

        def step(energies: np.ndarray, mu: float = mu) -> np.ndarray:
            return 1 - 2 * fermi(energies, mu, kT)

        # A few more traces than this series needs serve the entropy and a neighbouring mu.
        least = 1.15 * len(Series(energy, step, ripple, 0, False).terms) + 4
        series = Series(energy, step, ripple, least, not first)
        sweeps = run.sweeps(sources(run, series.terms), blocks, {"mu": mu}, False)
        measure = Measure(run.weights @ np.array([sweep.moments() for sweep in sweeps]))
        energies, used = energy(measure.points), mu
        if problem.electrons is None:
            break
        held = 0.0 if first else (measure.moments[0] - measure.moments[1]) / 2
        census = Census(
            energies, measure.weights, problem.electrons - run.electrons + held, run.noise / 8
        )
        if abs(census.warm_excess(mu, kT)) <= 2 * census.noise:
            break
        mu = census.warm_level(kT, float(low), float(high))
        if mu == used:
            break
    reach = survey.radius if first else window.reach
    error = ledger.accuracy.drop * reach * (not first)
    if not first:  # what the tails hold beyond the window
        error += 2 * reach * float(fermi(abs(window.ends[::2] - used), 0.0, kT).max())
    return Ending(
        [sweep.delta() for sweep in sweeps],
        used,
        measure.moments[0] * error + series.cost(series.positions - used, measure),
        float(measure.weights @ entropy(fermi(energies, used, kT))),
        (levels.first_stairs if first else levels.deeper_stairs)(run, measure),
        max(sweep.tiling.dim for sweep in sweeps),
        len(series.terms) - 1,
    )

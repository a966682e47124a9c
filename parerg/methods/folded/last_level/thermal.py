"""A last level whose step is the Fermi function itself."""

from dataclasses import replace

import numpy as np

from parerg.methods.folded import first_pass, levels
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.error import DEVIATIONS
from parerg.methods.folded.filters.count import ElectronCount, electrons_in_step
from parerg.methods.folded.filters.series import fermi_series
from parerg.methods.folded.filters.window import RESOLVED
from parerg.methods.folded.last_level.occupy import ONE_STATE, LastLevel
from parerg.methods.folded.probing.rounds import Probing
from parerg.numerics.chebyshev import Function
from parerg.numerics.moments import ChebyshevMoments
from parerg.numerics.occupations import TAIL, entropy, fermi

# A few more traces than the series needs serve the entropy and a neighbouring mu. Relaxed
# thresholds have that room in their ripple.
SPARE_SHARE, SPARE_TERMS = 1.15, 4
# No later level mends this count, so mu is sought within this share of its noise, and stands
# within twice that.
AIM = 1 / 8
# In kT: probes also give rho this far to either side of the guessed mu, and so at any mu near it.
NEIGHBOURS = -0.05, 0.05
ENERGY_ROUNDING = 4 * float(np.finfo(float).eps)  # a few roundings, in the chain of windows


def thermal_level(attempt: Attempt) -> LastLevel:
    """X' = 1 - 2 f(E), as a series in H at level 0, and else in the X of which E is a function.

    The traces of one pass give mu and the entropy. Probes then have rho at that mu as a
    combination of three series, and tiles make a second pass.
    """
    shared, problem, kT = attempt.shared, attempt.problem, attempt.problem.kT
    spectrum, window, first = shared.spectrum, shared.window, not attempt.levels
    energy: Function
    if first:
        energy = spectrum.energy
        low, mu, high = spectrum.bounds[0] - TAIL * kT, spectrum.mu, spectrum.bounds[1] + TAIL * kT
    else:
        energy = window.energy
        blocks = [levels.merge_blocks(channel, False) for channel in attempt.channels]
        low, mu, high = window.energy(window.step(RESOLVED * np.array([-1, 0, 1])))
    better = float(attempt.saved_trial("mu") or (mu if problem.mu is None else problem.mu))
    # An energy's rounding is magnified by 1 / kT, and no series is closer to f than that.
    ripple = max(shared.thresholds.ripple, ENERGY_ROUNDING * max(map(abs, spectrum.bounds)) / kT)
    count = None
    for _ in range(levels.TRIALS):
        mu = better
        order = fermi_series(energy, mu, kT, ripple, 0, False).order
        least = order if shared.thresholds.slack else SPARE_SHARE * (order + 1) + SPARE_TERMS
        series, trial = fermi_series(energy, mu, kT, ripple, least, not first), {"mu": mu}
        if first:
            shifts = NEIGHBOURS if problem.mu is None and shared.thresholds.slack else ()
            near = [fermi_series(energy, mu + x * kT, kT, ripple, least, False) for x in shifts]
            steps = np.array([step.terms[: series.order + 1] for step in (series, *near)])
            sweeps = first_pass.first_passes(attempt, steps, mu, trial)
        else:
            sweeps = attempt.sweep(levels.next_filters(attempt, series.terms), blocks, trial, False)
        moments = ChebyshevMoments(attempt.weights @ np.array([sweep.traces() for sweep in sweeps]))
        energies = energy(moments.points)
        if problem.electrons is None:
            break
        held = attempt.electrons - (0 if first else electrons_in_step(moments))
        target = problem.electrons - held
        count = ElectronCount(energies, moments.weights, target, AIM * attempt.count_noise)
        if abs(count.thermal_excess(mu, kT)) <= 2 * count.noise:
            break
        if (better := count.thermal_mu(kT, float(low), float(high))) == mu:
            break
        step = fermi_series(energy, better, kT, ripple, least, False)
        if all(isinstance(s, Probing) and s.turn_to(step.terms, ripple) for s in sweeps):
            mu, series = better, step
            shared.budget.charge("series", ripple * problem.capacity * spectrum.radius / 2)
            break
        # In a gap, the mu that fits a noisy count is no better than the guess.
        if abs(count.thermal_excess(mu, kT)) <= DEVIATIONS * first_pass.count_deviation(
            attempt, sweeps
        ):
            break
    shared.budget.charge("series", series.energy_error(series.positions - mu, moments))
    deltas = [sweep.delta() for sweep in sweeps]
    if first:
        first_pass.charge(attempt, sweeps, deltas, series.terms)
        dos = levels.whole_dos(spectrum, moments, problem.capacity)
    else:
        dos = levels.window_dos(window, moments, attempt.electrons)
        most = moments.traces[0] * window.half_width
        beyond = float(fermi(abs(window.ends[::2] - mu), 0.0, kT).max())
        shared.budget.charge("dropped entries", most * shared.thresholds.drop)
        shared.budget.charge("thermal tails", 2 * most * beyond)
        if ripple > shared.thresholds.ripple:
            deltas = _without_rounding_in_the_count(attempt, deltas, ripple * moments.traces[0])
    if count is not None:
        noise = count.noise + DEVIATIONS * first_pass.count_deviation(attempt, sweeps)
        count = replace(count, noise=noise)
    mu_bound = float(np.sqrt(problem.tol)) * spectrum.width / 2
    return LastLevel(
        deltas=deltas,
        mu=mu,
        entropy=float(moments.weights @ entropy(fermi(energies, mu, kT))),
        integrated_dos=dos,
        dim=problem.channels[0].H.n if first else max(level.dim for level in attempt.operators),
        order=series.order,
        mu_is_loose=count is not None and not count.fixes(mu, kT, mu_bound),
    )


def _without_rounding_in_the_count(
    attempt: Attempt, deltas: list[np.ndarray], rounding: float
) -> list[np.ndarray]:
    """Delta + c G with c = (N - Tr rho) / Tr G, if the count is off by no more than its `rounding`.

    A flat band at a low kT multiplies the rounding of one energy by all its states. G keeps the
    correction inside the window, where it costs the window's width and not the spectrum's.
    """
    problem, pairs = attempt.problem, list(zip(attempt.operators, deltas, strict=True))
    if problem.electrons is None:
        return deltas
    traces = [(level.H.with_values(delta).trace(), level.G.trace()) for level, delta in pairs]
    added, trace_G = problem.comm.allreduce(attempt.weights @ np.array(traces))
    missing = problem.electrons - attempt.electrons - added
    if abs(missing) > rounding or trace_G <= ONE_STATE * attempt.weights.min():
        return deltas
    attempt.shared.budget.charge("miscount", abs(missing) * attempt.shared.window.half_width)
    return [delta + level.H.stored_like([(missing / trace_G, level.G)]) for level, delta in pairs]

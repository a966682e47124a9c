"""One pass over level 0, by the plan's engine: probes, tiles, or the products of a purification."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.rows import Rows
from parerg.methods.folded import checkpoint
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.engines import backend_of
from parerg.methods.folded.error import DEVIATIONS, ENTRY_NOISE, ProbingLimits
from parerg.methods.folded.filters.chebyshev import ChebyshevFilter
from parerg.methods.folded.filters.purified import Purification, PurifiedStep
from parerg.methods.folded.filters.series import density_series, purified_series
from parerg.methods.folded.filters.window import Window
from parerg.methods.folded.probing import saved
from parerg.methods.folded.probing.rounds import Probing
from parerg.methods.folded.projection.sweep import Sweep
from parerg.methods.folded.state import ChannelState, SharedState
from parerg.parallel.events import phase

EMPTY = 0.1  # states: a window with a smaller Tr G adds nothing where X has no entry


@dataclass(frozen=True)
class Purified:
    """What a purification leaves: its `change` in rho, and estimates of Tr T_k(H)."""

    change: np.ndarray
    moments: np.ndarray

    def delta(self) -> np.ndarray:
        """Return the change in rho, stored like H."""
        return self.change

    def traces(self) -> np.ndarray:
        """Return the traces."""
        return self.moments


Passes = Sequence[Sweep | Probing | Purified]  # over one level, for each channel


def first_passes(attempt: Attempt, steps: np.ndarray, mu: float, trial: dict[str, Any]) -> Passes:
    """Run level 0 in each channel, from where an earlier run with the same `trial` stopped.

    The rows of `steps` are Chebyshev series for X. Only probes use more than the first.
    """
    shared, spectrum = attempt.shared, attempt.shared.spectrum
    if spectrum.plan.engine == "probes":
        return _probed(attempt, steps, mu, trial)
    if spectrum.plan.engine == "products":
        return _purified(attempt, steps[0], trial)
    matrices, projects = backend_of(attempt.problem).matrices, spectrum.plan.projects
    settings = spectrum.bounds, steps[0], shared.thresholds.series_drop, spectrum.row_entries
    filters = [
        ChebyshevFilter(matrices, channel.hamiltonian.H, channel.tiling, *settings, projects)
        for channel in attempt.channels
    ]
    return attempt.sweep(filters, [channel.blocks for channel in attempt.channels], trial, projects)


def first_window(shared: SharedState) -> Window:
    """Return level 0's window with the step that its engine really makes."""
    if shared.spectrum.plan.engine != "products":
        return shared.window
    step = PurifiedStep(shared.window, shared.spectrum.bounds, shared.thresholds.ripple)
    return replace(shared.window, step=step)


def _resumes(attempt: Attempt, trial: dict[str, Any]) -> bool:
    return bool(attempt.partial) and checkpoint.trial_of(attempt.partial) == trial


def _probed(attempt: Attempt, steps: np.ndarray, mu: float, trial: dict[str, Any]) -> list[Probing]:
    problem, spectrum, probings = attempt.problem, attempt.shared.spectrum, []
    whole = bool(spectrum.plan.width)
    limits = ProbingLimits.of(problem, attempt.shared.thresholds, spectrum.width / 2, whole)
    for index, channel in enumerate(attempt.channels):
        probings.append(Probing(problem, channel.hamiltonian, spectrum.bounds, steps, mu, limits))
        if attempt.partial and _resumes(attempt, trial):
            saved.restore(attempt.partial, index, probings[-1], channel.tiling, channel.blocks)
    attempt.partial = None
    for index, probing in enumerate(probings):
        probing.run(attempt.ticker(index, trial, lambda: saved.arrays(probings)))
    return probings


def _purified(attempt: Attempt, series: np.ndarray, trial: dict[str, Any]) -> list[Purified]:
    """Purify each channel. `series` is Kaiser's step, for which the traces are to serve."""
    shared, matrices, runs = attempt.shared, backend_of(attempt.problem).matrices, []
    step, centre = first_window(shared).step, shared.window.centre
    assert isinstance(step, PurifiedStep)
    for index, channel in enumerate(attempt.channels):
        runs.append(Purification(matrices, channel.hamiltonian.H, channel.tiling, step, centre))
        if attempt.partial and _resumes(attempt, trial):
            checkpoint.restore_purification(attempt.partial, index, runs[-1])
    attempt.partial = None
    for index, run in enumerate(runs):
        tick = attempt.ticker(index, trial, lambda: checkpoint.purification_arrays(runs))
        run.run(shared.thresholds.drop, tick)
    with phase("Series0"):
        return [
            _finished(attempt, channel, run, series, lambda: attempt.monitor.tick("level 0", 1.0))
            for channel, run in zip(attempt.channels, runs, strict=True)
        ]


def _finished(
    attempt: Attempt,
    channel: ChannelState,
    run: Purification,
    series: np.ndarray,
    tick: Callable[[], None],
) -> Purified:
    """Store H on the entries that X has, and find rho there and the traces that go with it."""
    shared, hamiltonian, engine = attempt.shared, channel.hamiltonian, attempt.problem.engine
    H = hamiltonian.H
    if hamiltonian.basis is not None:
        X = Rows(run.X.to_csr(shared.thresholds.drop), H.cuts, H.comm)
        hamiltonian.widen([X, X.adjoint()], for_any_rho=run.trace_G() > EMPTY)
    delta = run.density(hamiltonian.H)
    traces = hamiltonian.traces(shared.spectrum.bounds, len(series) - 1, engine, tick)
    # Only the count at this centre is exact. An even background makes the traces give it.
    weights = density_series(series)
    traces[0] += (hamiltonian.trace(delta) - weights @ traces) / np.clip(weights[0], 0.01, None)
    return Purified(delta, traces)


def count_deviation(attempt: Attempt, passes: Passes) -> float:
    """Return the standard deviation that probing leaves in the count of electrons, at most."""
    pairs = zip(attempt.weights, passes, strict=True)
    return sum(weight * found.noise.count for weight, found in pairs if isinstance(found, Probing))


def charge(attempt: Attempt, passes: Passes, deltas: list[np.ndarray], step: np.ndarray) -> None:
    """Enter in the error estimate what probes, or tiles dropped by relaxed thresholds, have cost.

    `step` is the Chebyshev series of X that has given the `deltas`.
    """
    shared, spectrum = attempt.shared, attempt.shared.spectrum
    for channel, found, delta in zip(attempt.channels, passes, deltas, strict=True):
        states = channel.weight * channel.tiling.dim
        if isinstance(found, Probing):
            shared.budget.charge("probes", DEVIATIONS * channel.weight * found.noise.energy)
            shared.budget.charge("rounding", states * spectrum.radius * found.rounding)
        elif shared.thresholds.slack:
            if isinstance(found, Purified):
                step = purified_series(shared.window, spectrum.bounds, shared.thresholds.ripple)
            error = max(shared.thresholds.drop, _error_in_columns(attempt, channel, delta, step))
            shared.budget.charge("dropped entries", states * spectrum.radius * error)


def _error_in_columns(
    attempt: Attempt, channel: ChannelState, delta: np.ndarray, step: np.ndarray
) -> float:
    """Return the error of a row's energy over the spectrum's radius, as exact columns show it.

    An entry that is off by more than it may be counts as twice the tolerance, or more.
    """
    spectrum, H, tol = attempt.shared.spectrum, channel.hamiltonian.H, attempt.problem.tol
    with phase("Probe"):
        series, engine = density_series(step), attempt.problem.engine
        reach = channel.hamiltonian.reach(spectrum.bounds, series, engine)
        shifted = H.local.data - spectrum.mu * patterns.on_diagonal(H)
        entry, energy = reach.errors(H, delta, shifted)
    excess = entry / (ENTRY_NOISE * np.sqrt(tol))
    return max(energy / spectrum.radius, 2 * tol * excess * (excess > 1))

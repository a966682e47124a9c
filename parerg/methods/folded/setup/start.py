"""Sets up an attempt: from the problem alone, or from what an earlier run saved."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.blocks import Tiling
from parerg.linalg.graph.clumps import CLUMP, clump_tiling
from parerg.methods.contract import Monitor, Problem, State
from parerg.methods.folded import checkpoint
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.engines import backend_of
from parerg.methods.folded.error import LOOSE, Thresholds
from parerg.methods.folded.filters.window import Window
from parerg.methods.folded.setup.hamiltonian import OrthogonalHamiltonian, SetupState, mean_energy
from parerg.methods.folded.setup.plan import SMALLEST_BLOCK, Plan
from parerg.methods.folded.setup.spectrum import SpectralEstimate, Survey, geometry_of
from parerg.methods.folded.state import ChannelState, SharedState
from parerg.parallel.comm import even_cuts, offsets
from parerg.parallel.events import phase


class Prepared(list[Attempt]):
    """The record of a `Reuse` in which `estimate` leaves the attempt that it has set up."""


class Memo(dict[str, Any]):
    """The record of a `Reuse` that holds one channel's order, S^(-1/2) and spectrum."""


SetupTick = Callable[[float, Sequence[SetupState]], None]


def setup_ticker(
    monitor: Monitor, pack: Callable[[Sequence[SetupState]], State] | None = None
) -> SetupTick:
    """Reports the setup. Given a way to `pack` it, it offers to save the work on S^(-1/2)."""

    def tick(fraction: float, known: Sequence[SetupState]) -> None:
        worthwhile = any(setup.root for setup in known)
        monitor.tick("preparing", fraction, partial(pack, known) if pack and worthwhile else None)

    return tick


def orthogonalise(
    problem: Problem, thresholds: Thresholds, tick: SetupTick, begun: Sequence[SetupState] = ()
) -> tuple[Problem, list[OrthogonalHamiltonian]]:
    """Each channel's level 0, and the problem with mu measured from their common origin."""
    origin, hamiltonians, known = mean_energy(problem.channels), [], list(begun)
    for index, channel in enumerate(problem.channels):
        memo = problem.reuse.record(Memo, (problem.engine, index))
        settings = backend_of(problem), origin, thresholds, problem.energy_density, memo

        def on_step(setup: SetupState, index: int = index) -> None:
            known[index : index + 1] = [setup]
            tick((index + setup.fraction) / len(problem.channels), known)

        tick(index / len(problem.channels), known)
        saved = begun[index] if index < len(begun) else None
        hamiltonians.append(OrthogonalHamiltonian.build(channel, *settings, on_step, saved))
        known[index : index + 1] = [hamiltonians[-1].setup]
    return replace(problem, mu=None if problem.mu is None else problem.mu - origin), hamiltonians


def common_bounds(hamiltonians: list[OrthogonalHamiltonian]) -> tuple[tuple[float, float], float]:
    """Bounds for all channels, and a lower bound on their spectrum's width."""
    inner, outer = np.array([hamiltonian.ends for hamiltonian in hamiltonians]).transpose(1, 0, 2)
    low, high = float(outer.min()), float(outer.max())
    # A spectrum of one point has the width of its rounding, in which it is a flat band.
    return (low, high), max(float(inner[:, 1].max() - inner[:, 0].min()), (high - low) / 2)


def first_thresholds(problem: Problem, number: int) -> Thresholds:
    """Return the thresholds with which the attempt of this `number` removes an overlap.

    There is no plan before that. Where the relaxed ones save much, they are tried first.
    """
    if problem.tol >= LOOSE:
        return Thresholds.relaxed(problem, number, thermal=False)
    return Thresholds.of(problem, number)


def fresh(
    problem: Problem,
    monitor: Monitor,
    number: int,
    begun: tuple[Thresholds, Sequence[SetupState]] | None = None,
) -> Attempt:
    """Return the attempt of this `number`, before its first level.

    `begun` is a saved setup with its thresholds.
    """
    left = problem.reuse.record(Prepared)
    prepared = left.pop() if left else None
    if prepared and prepared.problem.channels is problem.channels and begun is None:
        return replace(prepared, monitor=monitor)
    began, given = time.perf_counter(), problem
    thresholds, setups = begun or (first_thresholds(problem, number), ())
    tick = setup_ticker(monitor, lambda known: checkpoint.pack_setup(known, thresholds, number))
    problem, hamiltonians = orthogonalise(given, thresholds, tick, setups)
    bounds, width = common_bounds(hamiltonians)
    spectrum = _recalled(problem, hamiltonians, bounds, width)
    if spectrum is None:
        geometry = geometry_of(problem, hamiltonians[0], bounds)
        survey = Survey(problem, hamiltonians, bounds, width, number, geometry)
        spectrum = survey.estimate(lambda: tick(1.0, [h.setup for h in hamiltonians]))
    if not spectrum.plan.projects:
        thresholds = Thresholds.relaxed(problem, number, thermal=not spectrum.plan.width)
    elif thresholds.slack:
        thresholds = Thresholds.of(problem, number)
        if any(hamiltonian.basis for hamiltonian in hamiltonians):
            problem, hamiltonians = orthogonalise(given, thresholds, tick)
            bounds, width = common_bounds(hamiltonians)
            spectrum = replace(spectrum, bounds=bounds, width=width)
    if spectrum.plan.engine != "products":  # which finds all of rho
        for hamiltonian in hamiltonians:
            with phase("Overlap"):
                hamiltonian.widen()
    window = Window(thresholds.step, spectrum.mu, spectrum.plan.width * spectrum.radius)
    channels = [_in_blocks(hamiltonian, spectrum.plan) for hamiltonian in hamiltonians]
    shared = SharedState(thresholds, spectrum, window, number)
    return Attempt(problem, monitor, channels, shared, [], None, began)


def remember(attempt: Attempt, mu: float) -> None:
    """Keep the plan and the Fermi level for the next problem."""
    first = attempt.channels[0].hamiltonian
    first.memo["spectrum"] = _settings(attempt.problem), attempt.shared.spectrum, mu + first.origin


def _settings(problem: Problem) -> tuple[Any, ...]:
    sizes = len(problem.channels), problem.channels[0].H.n
    return problem.tol, problem.electrons, problem.kT, problem.states, sizes


def _recalled(
    problem: Problem,
    hamiltonians: list[OrthogonalHamiltonian],
    bounds: tuple[float, float],
    width: float,
) -> SpectralEstimate | None:
    """The last problem's estimate, if H has hardly changed. Level 0 checks its Fermi level."""
    settings, old, mu = hamiltonians[0].memo.get("spectrum", (None, None, None))
    if settings != _settings(problem) or not all(h.near_the_last for h in hamiltonians):
        return None
    mu = mu - hamiltonians[0].origin if problem.mu is None else problem.mu
    return replace(old, bounds=bounds, width=width, mu=mu)


def _in_blocks(hamiltonian: OrthogonalHamiltonian, plan: Plan) -> ChannelState:
    """Cut each rank's rows into tiles, and those into blocks of about the plan's size."""
    H = hamiltonian.H
    tiling = Tiling.regular(H.local.shape[0], plan.tile, H.comm)
    if plan.tile == CLUMP:  # Molecules stand out more clearly before an overlap is removed.
        before = hamiltonian.basis.Z.rows if hamiltonian.basis else None
        tiling = before if before and before.largest <= CLUMP else clump_tiling(H)
    size = max((plan.block or SMALLEST_BLOCK) / plan.tile, 1)
    counts = [np.diff(even_cuts(m, max(round(m / size), 1))) for m in np.diff(tiling.cuts) if m]
    return ChannelState(hamiltonian, tiling, offsets(np.concatenate(counts)))


def resumed(problem: Problem, monitor: Monitor) -> Attempt | None:
    """The attempt that the monitor has saved, if any. Its last level is never among them."""
    levels = [level for level, stored in monitor.saved if checkpoint.has_plan(stored)]
    saved = [stored for _, stored in monitor.saved if checkpoint.has_plan(stored)]
    in_hand = monitor.partial if len(saved) == len(monitor.saved) else None
    if not saved and in_hand is None:
        return None
    first, last = saved[0] if saved else in_hand, in_hand or saved[-1]
    assert first is not None
    comm, matrices = problem.comm, backend_of(problem).matrices
    given = [channel.H for channel in problem.channels]
    if not checkpoint.has_plan(first):
        cuts = [even_cuts(H.n, comm.size) for H in given]
        begun = checkpoint.unpack_setup(first, matrices, given, cuts)
        thresholds, number = checkpoint.setup_settings(first)
        return fresh(problem, monitor, number, (thresholds, begun))
    shared, channels = checkpoint.unpack_shared(last), []
    layouts = [checkpoint.unpack_layout(first, index, comm) for index in range(len(given))]
    begun = checkpoint.unpack_setup(first, matrices, given, [wanted.cuts for *_, wanted in layouts])
    problem, hamiltonians = orthogonalise(problem, shared.thresholds, setup_ticker(monitor), begun)
    for index, (tiling, blocks, wanted) in enumerate(layouts):
        # With an overlap, the tiniest entries of H differ with the number of ranks.
        hamiltonian = hamiltonians[index]
        both = patterns.stored_on(hamiltonian.H, patterns.union([hamiltonian.H, wanted]))
        hamiltonian.H = wanted.with_values(patterns.values_at(both, wanted))
        channels.append(ChannelState(hamiltonian, tiling, blocks, checkpoint.count_of(last, index)))
        projected = shared.spectrum.plan.projects
        checkpoint.restore_levels(saved, index, channels[-1], matrices, projected)
    return Attempt(problem, monitor, channels, shared, levels, in_hand)

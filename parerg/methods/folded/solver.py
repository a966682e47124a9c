"""Runs the method, checks its error, and tries again more finely if that is too large."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.rows import Rows
from parerg.linalg.shell import many_products
from parerg.methods.contract import Eigenpairs, Level, Monitor, Problem, Solution, State
from parerg.methods.folded import ascent, start
from parerg.methods.folded.accuracy import FINEST, Accuracy
from parerg.methods.folded.descent import descend
from parerg.methods.folded.ending import Ending, filled
from parerg.methods.folded.frame import Frame
from parerg.methods.folded.runs import Run
from parerg.methods.folded.small import needs_no_levels, whole_spectrum
from parerg.parallel.allocation import small_pages
from parerg.parallel.events import phase

ATTEMPTS = 3
ROUNDING = 4e-15  # in a band energy, for each state and over the size of the energies


@small_pages()
def run(problem: Problem, monitor: Monitor) -> Solution:
    """Solve by the folded method."""
    if needs_no_levels(problem):
        return _small(problem, monitor)
    attempt = start.resumed(problem, monitor) or start.fresh(
        problem, Accuracy.of(problem), monitor, 1
    )
    while True:
        with many_products(problem.comm):
            solution, ledger = _attempt(attempt), attempt.ledger
        assert solution.error is not None
        if solution.converged or ledger.attempt == ATTEMPTS or ledger.accuracy.ripple <= FINEST:
            return _with_eigenpairs(problem, monitor, solution)
        monitor.restart(f"the tolerance was missed, with an error estimate of {solution.error:.1e}")
        finer = replace(ledger.accuracy, ripple=max(ledger.accuracy.ripple / 30, FINEST))
        attempt = start.fresh(problem, finer, monitor, ledger.attempt + 1)


def _attempt(run: Run) -> Solution:
    ending, ledger = descend(run), run.ledger
    fill = run.fill if ending.order else 1.0
    level = run.describe(ending.dim, ending.order, fill, run.add(ending.deltas))
    ledger.add_stairs(*ending.stairs)
    start.remember(run, ending.mu)
    with phase("Lift"):
        pairs = [
            Eigenpairs(found.energies, ascent.lifted_vectors(track, found.vectors))
            for track, found in zip(run.tracks, ending.pairs, strict=False)
        ]
        deltas = [
            ascent.lifted_density(track, last, frame.H, lambda: run.monitor.tick("lifting", 0.0))
            for track, last, frame in zip(run.tracks, ending.deltas, run.frames, strict=True)
        ]
        stairs = np.array(ledger.stairs[0]), np.array(ledger.stairs[1])
        total = replace(
            ending, deltas=deltas, error=ledger.error + ending.error, pairs=pairs, stairs=stairs
        )
        solution = _solution(
            run.problem, run.frames, total, ledger.survey.bounds, ledger.survey.span
        )
    run.monitor.level(level, lambda: State({}, {}))
    return replace(solution, levels=[*run.levels, level])


def _small(problem: Problem, monitor: Monitor) -> Solution:
    began = time.perf_counter()
    problem, frames = start.frames_of(
        problem, Accuracy(FINEST, problem.tol), start.preparing(monitor)
    )
    cores = [whole_spectrum(frame.H) for frame in frames]
    energies = np.concatenate([core.spectrum.energies for core in cores])
    bounds, span = (float(energies.min()), float(energies.max())), float(np.ptp(energies))
    shell = 1e-12 * span + 1e-14 * abs(frames[0].origin)
    pad = 80 * problem.kT
    ends = np.array([bounds[0] - pad, sum(bounds) / 2, bounds[1] + pad])
    ending = filled(problem, cores, [0.0] * len(cores), frames[0].H.n, ends, shell, span)
    solution = _solution(problem, frames, ending, bounds, span)
    terms = [
        c.weight * patterns.trace_terms(rho, c.H).sum()
        for c, rho in zip(problem.channels, solution.density, strict=True)
    ]
    seconds = problem.comm.bcast(time.perf_counter() - began)
    level = Level(0, ending.dim, 0, 1.0, problem.comm.allreduce(float(sum(terms))), seconds)
    monitor.level(level, lambda: State({}, {}))
    return replace(solution, levels=[level])


def _solution(
    problem: Problem, frames: list[Frame], ending: Ending, bounds: tuple[float, float], span: float
) -> Solution:
    """The answer in the user's basis and zero of energy, from level 0's rho as `ending.deltas`."""
    origin, width = frames[0].origin, bounds[1] - bounds[0]
    found = [frame.density(rho) for frame, rho in zip(frames, ending.deltas, strict=True)]
    density, moved = [rho for rho, _ in found], 0.0
    if problem.electrons is not None:
        density, moved = _counted(problem, density)
    defect = max(frame.basis.root.defect if frame.basis else 0.0 for frame in frames)
    rounding = ROUNDING * (abs(origin) + width) * problem.capacity
    error = ending.error + (moved + defect * problem.capacity) * width + rounding
    allowed = problem.tol * problem.capacity * span / 2 + 2 * rounding

    def absolute(energy: float | None) -> float | None:
        return None if energy is None else energy + origin

    pairs = [
        Eigenpairs(pair.energies + origin, frame.vectors(pair.vectors))
        for frame, pair in zip(frames, ending.pairs, strict=False)
    ]
    wanted = min(problem.states, frames[0].H.n)
    fewest = min((len(pair.energies) for pair in pairs), default=wanted)
    return Solution(
        density,
        ending.mu + origin,
        [],
        error,
        bool(error <= allowed and not ending.missed),
        absolute(ending.homo),
        absolute(ending.lumo),
        ending.entropy,
        [weighted for _, weighted in found if weighted is not None] or None,
        pairs or None,
        (ending.stairs[0] + origin, ending.stairs[1]),
        ["fewer eigenpairs than were asked for lie near enough to mu"] if fewest < wanted else [],
    )


def _counted(problem: Problem, density: list[Rows]) -> tuple[list[Rows], float]:
    """rho with the last noise in its count spread over its diagonal, and the electrons moved.

    Otherwise that noise would enter the band energy times the zero of energy.
    """
    assert problem.electrons is not None
    sums = np.zeros(2)
    for channel, rho in zip(problem.channels, density, strict=True):
        S = channel.S or patterns.identity(rho)
        sums += channel.weight * np.array(
            [patterns.trace_terms(rho, S).sum(), patterns.diagonal(S).sum()]
        )
    count, room = problem.comm.allreduce(sums)
    missing = problem.electrons - count
    added = (patterns.on_diagonal(rho) * (missing / room) for rho in density)
    fixed = [rho.with_values(rho.local.data + d) for rho, d in zip(density, added, strict=True)]
    return fixed, abs(missing)


def _with_eigenpairs(problem: Problem, monitor: Monitor, solution: Solution) -> Solution:
    """A run that ends in a thermal series resolves no states, so a cold one is made for them."""
    if not problem.states or solution.eigenpairs is not None:
        return solution

    class Ticks(Monitor):
        def tick(self, task: str, fraction: float, state: object = None) -> None:
            monitor.tick(f"eigenpairs, {task}", fraction)

    cold = replace(problem, electrons=None, mu=solution.mu, kT=0.0, energy_density=False)
    found = run(cold, Ticks())
    return replace(solution, eigenpairs=found.eigenpairs, warnings=found.warnings)

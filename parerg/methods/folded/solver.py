"""Runs the method, checks its error, and tries again more finely if that is too large."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.petsc.matrix import matrices_freed
from parerg.linalg.rows import Rows
from parerg.methods.contract import Eigenpairs, Level, Monitor, Problem, Solution, State
from parerg.methods.folded import lift
from parerg.methods.folded.attempt import Attempt
from parerg.methods.folded.descent import descend
from parerg.methods.folded.error import FINEST, ErrorBudget, Thresholds, rounding_of
from parerg.methods.folded.last_level.occupy import LastLevel, occupy
from parerg.methods.folded.last_level.small import all_states, needs_no_levels
from parerg.methods.folded.setup import start
from parerg.methods.folded.setup.band import band_half_width, far_levels_warning
from parerg.methods.folded.setup.hamiltonian import OrthogonalHamiltonian
from parerg.numerics.occupations import TAIL
from parerg.parallel.allocation import small_pages
from parerg.parallel.events import phase

ATTEMPTS = 3
LAPACK_SHELL = 1e-12  # of the spectrum's width: what splits a degenerate level of a small matrix


@small_pages()
def run(problem: Problem, monitor: Monitor) -> Solution:
    """Solve by the folded method."""
    with matrices_freed(problem.comm):
        if needs_no_levels(problem):
            return _without_levels(problem, monitor)
        return _with_eigenpairs(problem, monitor, _with_levels(problem, monitor))


def _with_levels(problem: Problem, monitor: Monitor) -> Solution:
    attempt = start.resumed(problem, monitor)
    attempt = attempt or start.fresh(problem, monitor, 1)
    while True:
        solution, shared = _finish(attempt), attempt.shared
        ripple = shared.thresholds.ripple
        if solution.converged or shared.attempt == ATTEMPTS or ripple <= FINEST:
            return solution
        monitor.restart(
            f"the tolerance was missed, with an error estimate of {solution.error:.1e} "
            f"(mostly {shared.budget.largest})"
        )
        attempt = start.fresh(problem, monitor, shared.attempt + 1)


def _finish(attempt: Attempt) -> Solution:
    """Go down through the remaining levels, and back up."""
    last, shared, channels = descend(attempt), attempt.shared, attempt.channels
    fill = channels[0].fill if last.order else 1.0
    level = attempt.describe(last.dim, last.order, fill, attempt.absorb(last.deltas))
    shared.refine_dos(*last.integrated_dos)
    start.remember(attempt, last.mu)
    with phase("Lift"):
        eigenpairs = [
            Eigenpairs(found.energies, lift.lift_vectors(channel, found.vectors))
            for channel, found in zip(channels, last.eigenpairs, strict=False)
        ]
        rhos = [
            lift.lift_density(channel, delta, lambda: attempt.monitor.tick("lifting", 0.0))
            for channel, delta in zip(channels, last.deltas, strict=True)
        ]
        dos = shared.integrated_dos[0], shared.integrated_dos[1]
        solution = _solution(
            attempt.problem,
            [channel.hamiltonian for channel in channels],
            replace(last, deltas=rhos, eigenpairs=eigenpairs, integrated_dos=dos),
            shared.budget,
            shared.spectrum.bounds,
            shared.spectrum.width,
        )
    attempt.monitor.level(level, lambda: State({}, {}))
    return replace(solution, levels=[*attempt.levels, level])


def _without_levels(problem: Problem, monitor: Monitor) -> Solution:
    """A matrix that is its own last level."""
    began, budget = time.perf_counter(), ErrorBudget()
    thresholds = Thresholds(FINEST, problem.tol)
    problem, hamiltonians = start.orthogonalise(problem, thresholds, start.setup_ticker(monitor))
    for hamiltonian in hamiltonians:
        hamiltonian.widen()
    states = [all_states(hamiltonian.H) for hamiltonian in hamiltonians]
    energies = np.concatenate([channel.spectrum.energies for channel in states])
    low, high, n = float(energies.min()), float(energies.max()), hamiltonians[0].H.n
    shell = LAPACK_SHELL * (high - low) + rounding_of(hamiltonians[0].origin)
    pad = 2 * TAIL * problem.kT  # puts the mu of an empty or a full band at the end of the tails
    ends = np.array([low - pad, (low + high) / 2, high + pad])
    counts = [0.0] * len(states)
    last = occupy(problem, states, counts, n, ends, ends[::2], shell, high - low, budget)
    solution = _solution(problem, hamiltonians, last, budget, (low, high), high - low)
    energy = sum(
        channel.weight * patterns.trace_terms(rho, channel.H).sum()
        for channel, rho in zip(problem.channels, solution.density, strict=True)
    )
    seconds = problem.comm.bcast(time.perf_counter() - began)
    level = Level(0, n, 0, 1.0, problem.comm.allreduce(float(energy)), seconds)
    monitor.level(level, lambda: State({}, {}))
    return replace(solution, levels=[level])


def _solution(
    problem: Problem,
    hamiltonians: list[OrthogonalHamiltonian],
    last: LastLevel,
    budget: ErrorBudget,
    bounds: tuple[float, float],
    width: float,
) -> Solution:
    """The answer in the user's basis and zero of energy, from `last` lifted to level 0.

    `bounds` enclose the spectrum, and `width` is at most its own.
    """
    origin, enclosed = hamiltonians[0].origin, bounds[1] - bounds[0]
    found = [h.density(rho) for h, rho in zip(hamiltonians, last.deltas, strict=True)]
    density, miscount = [rho for rho, _ in found], 0.0
    if problem.electrons is not None:
        density, miscount = with_exact_count(problem, density)
    budget.charge("miscount", miscount * enclosed)
    budget.charge("overlap", sum(h.overlap_error(last.mu) for h in hamiltonians))
    band = band_half_width([h.H for h in hamiltonians], last.mu)
    far_levels = far_levels_warning(band, width / 2, budget.total, problem.tol * problem.capacity)
    within_tolerance = budget.close(problem, width, abs(origin) + enclosed)
    counted = miscount <= problem.tol * problem.capacity
    eigenpairs = [
        Eigenpairs(pairs.energies + origin, h.vectors(pairs.vectors))
        for h, pairs in zip(hamiltonians, last.eigenpairs, strict=False)
    ]
    wanted, warnings = min(problem.states, hamiltonians[0].H.n), [far_levels] if far_levels else []
    if last.mu_is_loose and 0 < (problem.electrons or 0) < problem.capacity:
        warnings.append(
            "mu lies somewhere in the gap: too few carriers are excited for method folded to place "
            "it at this kT; use method poles or dense if you need it"
        )
    if any(len(pairs.energies) < wanted for pairs in eigenpairs):
        warnings.append("fewer eigenpairs than were asked for lie near enough to mu")
    return Solution(
        density=density,
        mu=last.mu + origin,
        levels=[],
        error=budget.total,
        converged=bool(within_tolerance and counted and not last.missed),
        homo=None if last.homo is None else last.homo + origin,
        lumo=None if last.lumo is None else last.lumo + origin,
        entropy=last.entropy,
        energy_density=[weighted for _, weighted in found if weighted is not None] or None,
        eigenpairs=eigenpairs or None,
        staircase=(last.integrated_dos[0] + origin, last.integrated_dos[1]),
        warnings=warnings,
    )


def with_exact_count(problem: Problem, density: list[Rows]) -> tuple[list[Rows], float]:
    """rho + c 1 with c = (N - Tr rho S) / Tr S, and the miscount |N - Tr rho S| before that.

    Otherwise the noise in the count would enter the band energy times the zero of energy.
    """
    assert problem.electrons is not None
    sums = np.zeros(2)
    for channel, rho in zip(problem.channels, density, strict=True):
        S = channel.S or patterns.identity(rho)
        traces = patterns.trace_terms(rho, S).sum(), patterns.diagonal(S).sum()
        sums += channel.weight * np.array(traces)
    count, trace_S = problem.comm.allreduce(sums)
    missing = problem.electrons - count
    added = (patterns.on_diagonal(rho) * (missing / trace_S) for rho in density)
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
    found = _with_levels(cold, Ticks())
    warnings = list(dict.fromkeys(solution.warnings + found.warnings))
    return replace(solution, eigenpairs=found.eigenpairs, warnings=warnings)

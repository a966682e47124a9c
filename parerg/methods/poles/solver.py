"""Finds mu, sums the poles, checks the result, and tries again if that misses the tolerance."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.eigenpairs import nearest
from parerg.greens.overlap import overlap_ends
from parerg.greens.pencil import Pencil
from parerg.linalg.selinv.native import LANES
from parerg.methods.contract import Eigenpairs, Level, Monitor, Problem, Solution, State
from parerg.methods.poles import cold, thermal
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.fermi_level import electrons_below, probes_per_round
from parerg.methods.poles.flat_band import pinch
from parerg.methods.poles.gap import few_carriers
from parerg.methods.poles.last_level import Verdict, finish
from parerg.methods.poles.levels import descend
from parerg.methods.poles.measure import spectral_weights
from parerg.methods.poles.run import Run
from parerg.methods.poles.staircase import Staircase
from parerg.methods.poles.state import Expansion, Sums
from parerg.numerics.bounds import gershgorin
from parerg.numerics.dos import gap_probes
from parerg.numerics.overlap import refusal
from parerg.parallel.allocation import small_pages
from parerg.parallel.events import phase

MOST_PASSES = 10  # each of which, at a temperature, is a step of Newton's method for mu
NEWTON = 0.05  # in kT: from this near, a pass gives a better mu than the samples of ln det do
# A lower kT than this many times the resolution is no different from 0.
COLDEST = 1e3
# An overlap of a higher condition number is named as the cause when the tolerance is missed.
ILL_CONDITIONED = 1e4
# States this many times higher above mu than the filled ones reach below it count as walls.
ABOVE_THE_BAND = 100.0
# The budget's half width is a lower bound on that of the band, and seldom short by more than this.
SHORT = 8.0
WARM = 10.0  # in kT from the middle of the band: so far, occupations differ visibly from 0 and 1


class LastFermiLevel(list[float]):
    """The record of a `Reuse` that holds two energies around the last step's Fermi level."""


@small_pages()
def run(problem: Problem, monitor: Monitor) -> Solution:
    """Return the solution by sums over poles. A pass that misses the tolerance is repeated."""
    work = Run(problem, monitor)
    try:
        while True:
            plan = (
                Expansion.from_stored(work.saved[0][1], work.channels)
                if work.saved
                else _plan(work)
            )
            budget = replace(work.known.budget, half_width=plan.half_width)
            sums, levels = descend(work, plan, budget)
            verdict = finish(work, plan, sums, budget)
            converged = _meets(work, plan, verdict, budget, sums.energy_error)
            reason = (
                None
                if converged and verdict.mu_error <= budget.near
                else _learn(work, plan, verdict, budget)
            )
            if reason is None:
                break
            del sums
            work.saved = []
            monitor.restart(reason)
        if not converged:
            _blame_overlap(work)
        return _solution(work, plan, sums, levels, verdict, converged)
    finally:
        work.pencils.finish()


def _plan(work: Run) -> Expansion:
    """Find the Fermi level, and return the poles and weights of the next pass."""
    problem, known = work.problem, work.known
    budget, stairs = known.budget, known.stairs
    work.announce("finding the Fermi level", searching=True)
    mu = None if problem.mu is None else budget.reduced(problem.mu)
    kT = problem.kT / budget.unit
    kT *= kT > COLDEST * budget.resolution
    # States that the temperature reaches are not far ones, and so they may set the tolerance.
    warm = stairs.guide[0][abs(stairs.guide[0]) <= WARM * kT]
    if len(warm) and np.ptp(warm) / 2 > SHORT * budget.half_width:
        budget = known.budget = replace(budget, half_width=float(np.ptp(warm)) / 2)
    if mu is None:
        assert problem.electrons is not None
        electrons, misplaced = problem.electrons, 0.0
        _recall(work)
    else:
        electrons, misplaced = electrons_below(mu, stairs, work.count, partial(pinch, work), budget)
    located = cold.locate(work, electrons, kT, thermal.tails(work, kT))
    if kT:
        return thermal.expansion(work, located, kT, mu)
    plan = cold.expansion(work, located)
    return replace(plan, misplaced=plan.misplaced + misplaced)


def _recall(work: Run) -> None:
    """In a loop, count first on both sides of the last step's Fermi level, and between them."""
    known, last = work.known, work.problem.reuse.record(LastFermiLevel)
    if last:
        low, high = (known.budget.reduced(energy) for energy in last)
        energies = np.linspace(low, high, max(probes_per_round(work.pencils), 2))
        inside = (known.stairs.energies[0] < energies) & (energies < known.stairs.energies[-1])
        work.count(energies[inside], known.budget.near / 100)


def _rounding(work: Run, plan: Expansion, budget: Budget) -> float:
    return budget.rounding(abs(plan.centre - work.known.stairs.energies[0]) + abs(plan.centre))


def _meets(work: Run, plan: Expansion, verdict: Verdict, budget: Budget, lost: float) -> bool:
    """Return whether the band energy and rho keep the promise.

    `lost` is the part of the energy's error that lost digits have caused.

    What a pivoted elimination still loses is the rounding of H and S, which core states and an
    overlap magnify. That may use the tolerance of the whole spectrum, but not that of a wall.
    """
    allowed, stairs = budget.energy + _rounding(work, plan, budget), work.known.stairs
    if work.known.careful:
        filled = max(plan.centre - stairs.energies[0], budget.half_width)
        half_width = min(float(np.ptp(stairs.guide[0])) / 2, ABOVE_THE_BAND * filled)
        allowed = max(allowed, min(allowed + lost, budget.tol * budget.capacity * half_width))
    return bool(verdict.energy_error <= allowed and verdict.density_error <= budget.occupation)


def _learn(work: Run, plan: Expansion, verdict: Verdict, budget: Budget) -> str | None:
    """Prepare a better pass and return the reason for it, or None if there is no better one."""
    known = work.known
    known.passes += 1
    if known.passes == MOST_PASSES:
        return None
    # A smaller shift of mu than this cannot be what has missed the tolerance.
    if plan.kT and abs(verdict.shift) > max(budget.tol * plan.kT, budget.resolution):
        reach = 20 * thermal.TAIL * plan.kT
        low, high = known.mu_range or known.stairs.energies[[0, -1]] + [-reach, reach]
        known.mu_range = (
            (plan.centre, float(high)) if verdict.shift > 0 else (float(low), plan.centre)
        )
        close = abs(verdict.shift) <= NEWTON * work.smearing.width * plan.kT
        known.next_mu = (plan.centre + verdict.shift, verdict.slope) if close else None
        return f"mu was off by {abs(verdict.shift) / plan.kT:.1e} kT"
    if known.careful:
        return None
    known.careful, known.samples, known.mu_range, known.next_mu = True, [], None, None
    old = known.stairs  # Its counts may be the fault, but they still show where to look.
    known.stairs = Staircase(
        old.energies[[0, -1]], old.counts[[0, -1]], old.weights, np.array(old.estimate())
    )
    return f"the error estimate was {budget.unit * verdict.energy_error:.1e}"


def _blame_overlap(work: Run) -> None:
    """Refuse an overlap that is so nearly singular as to explain a missed tolerance."""
    ends = work.pencils.once(lambda _, p: overlap_ends(p) if p.has_overlap else (1.0, 1.0))
    for lowest, highest in ends:
        if ILL_CONDITIONED * lowest < highest:
            raise refusal(lowest, highest, work.problem.tol)


def _solution(
    work: Run, plan: Expansion, sums: Sums, levels: list[Level], verdict: Verdict, converged: bool
) -> Solution:
    """Return the answer in the caller's units."""
    problem, known, channels = work.problem, work.known, work.channels
    budget = replace(known.budget, half_width=plan.half_width)
    if not np.isfinite(verdict.energy_error):
        raise AccuracyError("method poles broke down: the elimination overflowed")
    mu, warnings = plan.mu + verdict.shift, list(plan.warnings)
    if verdict.mu_error > budget.near:
        warnings.append(few_carriers(budget.unit * verdict.mu_error))
    error = verdict.energy_error + _rounding(work, plan, budget) / 4
    if converged and error > SHORT * budget.energy + budget.rounding(0):
        warnings.append(
            "rounding beside states far from the band limits the band energy to an error of "
            f"{budget.unit * error:.1e}, which is more than the tolerance of the band alone"
        )
    rho = [matrices["density"] for matrices in sums.matrices]
    levels = _closed(work, plan, levels, rho)

    energy_density = None
    if problem.energy_density:
        energy_density = [
            channel.pattern.with_values(
                budget.unit * own["density moment"] + budget.absolute(plan.centre) * own["density"]
            )
            for channel, own in zip(channels, sums.matrices, strict=True)
        ]
    eigenpairs = None
    if problem.states:
        eigenpairs, resolved = _states(
            work, mu if problem.mu is None else budget.reduced(problem.mu)
        )
        if not resolved:
            warnings.append("not all of the eigenpairs nearest mu were found: loosen tol")
    if plan.homo is not None and plan.lumo is not None:
        # The next step's Fermi level may well have moved by a few levels.
        reach = np.array([-1, 1]) * max(plan.reach, budget.near)
        problem.reuse.record(LastFermiLevel)[:] = [
            budget.absolute(e) for e in [plan.homo, plan.lumo] + 2 * reach
        ]

    low, high = _hull(work)
    homo, lumo = (
        e if e is None else budget.absolute(min(max(e, low), high)) for e in (plan.homo, plan.lumo)
    )
    # One more batch of counts keeps the density of states from filling the gaps far from mu.
    probes = gap_probes(*known.stairs.estimate(), known.stairs.energies, LANES)
    if len(probes):
        known.stairs.count(work.pencils.count, probes, np.ptp(probes) / 1000)
    energies, electrons = known.stairs.estimate()
    first = np.searchsorted(electrons, 1e-4 * known.stairs.weights.min()) - 1
    last = np.searchsorted(electrons, electrons[-1] - 1e-4 * known.stairs.weights.min()) + 1
    return Solution(
        [own.pattern.with_values(values) for own, values in zip(channels, rho, strict=True)],
        budget.absolute(mu if problem.kT else min(max(mu, low), high)),
        levels,
        budget.unit * error,
        converged,
        homo,
        lumo,
        _entropy(work, plan, mu),
        energy_density,
        eigenpairs,
        (budget.origin + budget.unit * energies[first:last], electrons[first:last]),
        warnings,
    )


def _hull(work: Run) -> tuple[float, float]:
    """Return an interval that certainly holds all eigenvalues. It is a point if all are equal."""
    if any(channel.has_overlap for channel in work.channels):
        return -np.inf, np.inf
    discs = np.array([gershgorin(own.pattern.with_values(own.H)) for own in work.channels])
    return float(discs.min()), float(discs.max())


def _closed(work: Run, plan: Expansion, levels: list[Level], rho: list[np.ndarray]) -> list[Level]:
    """Return the levels with a last one, which holds all that was added after the poles."""
    budget = work.known.budget
    electrons, energy = work.traces(rho)
    rest = float(budget.origin * electrons + budget.unit * energy) - sum(
        level.contribution for level in levels
    )
    if levels and not plan.windows:
        return [*levels[:-1], replace(levels[-1], contribution=levels[-1].contribution + rest)]
    dim = (
        max(len(window.occupations) for window in plan.windows)
        if plan.windows
        else work.channels[0].n
    )
    last = Level(len(levels), dim, 0, 1.0 * bool(plan.windows), rest, work.lap())
    work.monitor.level(last, lambda: State({}, {}))
    return [*levels, last]


def _entropy(work: Run, plan: Expansion, mu: float) -> float:
    """Return the entropy, from the window's occupations or from the samples of the poles."""
    if not plan.kT:
        return plan.entropy
    x, weights = spectral_weights(work.known, mu, plan.kT, work.smearing, evenly=True)
    entropy = float(weights @ work.smearing.entropy(x / plan.kT))
    return work.comm.bcast(max(entropy, 0.0) if work.smearing.monotonic else entropy)


def _states(work: Run, mu: float) -> tuple[list[Eigenpairs], bool]:
    """Return each channel's eigenpairs nearest mu, and whether all have converged."""
    work.announce("finding eigenpairs")
    budget = work.known.budget

    def of_channel(_k: int, pencil: Pencil) -> tuple[tuple[np.ndarray, bool], np.ndarray]:
        with phase("Window"):
            found = nearest(pencil, mu, work.problem.states, budget.tol)
        pairs, sharp = found.pairs, found.first is not None
        return (budget.origin + budget.unit * pairs.energies, sharp), pairs.vectors

    found = work.pencils.with_vectors(of_channel)
    return [Eigenpairs(e, V) for (e, _), V in found], all(sharp for (_, sharp), _ in found)

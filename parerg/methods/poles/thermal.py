"""Plans the pass at a temperature, for which mu has to be known to a small part of kT."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parerg.linalg.selinv.native import LANES
from parerg.methods.poles import cold
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.cold import Located
from parerg.methods.poles.fermi_level import Interval
from parerg.methods.poles.gap import WIDE_GAP, mu_in_gap
from parerg.methods.poles.measure import spectral_weights
from parerg.methods.poles.ripple import FINEST, Ripple, allowed_ripple, smeared
from parerg.methods.poles.run import Run
from parerg.methods.poles.spectrum import WALL
from parerg.methods.poles.state import Expansion, Sample
from parerg.numerics.occupations import FAINT, TAIL, crossing, nearest_root
from parerg.numerics.rational import fit, graded
from parerg.numerics.smearing import COLD, FERMI, GAUSSIAN, Smearing

# Samples of ln det at mu + i y, from y = 2 kT to the width of the spectrum, fix the count near mu.
# With m of them over L e-folds, mu came out right to exp(-4 m / L) kT on lattices, if they stood a
# little closer at the bottom, where the Fermi function has its first poles.
LOWEST_RUNG, CROWDING, DIGITS_PER_RUNG, RUNGS = 2.0, 1.3, 4.0, (8, 32)
# The other smearings also need a row of samples above their peak, at this height and spacing in kT.
ROW_HEIGHT, ROW_SPACING = 1.6, 0.7
# In the smearing's widths: how far from their centre the samples still point the way, and within
# what distance they give mu as closely as they can.
TRUSTED, SETTLED = 4.0, 0.3
MOST_LADDERS = 12
# In kT. The cold smearing overfills every state that lies deeper below mu than this. So from a wide
# gap, the nearest mu that gives the count lies less than this above the highest filled state.
COLD_EDGE = 0.93


def tails(run: Run, kT: float) -> float:
    """Return the distance from mu beyond which occupations are 0 or 1, to tol / 1000."""
    return kT * run.smearing.tail(FAINT * run.problem.tol)


def expansion(run: Run, located: Located, kT: float, mu: float | None) -> Expansion:
    """Return the plan of a pass at a temperature.

    It has the smearing's poles, or the sharp step if no state is near enough to feel kT.
    """
    search, (homo, lumo) = located.search, located.edges
    bracket, budget = search.bracket, search.budget
    if located.window:
        return _cold(run, located, kT, mu)
    given, warnings = mu is not None, tuple[str, ...]()
    if mu is None and (homo is None or lumo is None):
        plan = cold.expansion(run, located, kT)
        return replace(plan, mu=plan.mu + TAIL * kT * (1 if lumo is None else -1))
    if mu is None and run.known.mu_range is None:
        mu, warnings = mu_in_gap(run, search, kT)
    if mu is not None:
        low = bracket.homo[1] if bracket.homo else -np.inf
        high = bracket.lumo[0] if bracket.lumo else np.inf
        if low + tails(run, kT) <= mu <= high - tails(run, kT):
            return replace(_cold(run, located, kT), mu=mu, warnings=warnings)

    is_final, slope = mu is not None, np.inf
    if mu is None:
        mu, slope = run.known.next_mu or _by_count(run, located, kT)
    near, far = allowed_ripple(run.known, budget, mu, 2 * kT)
    # An error in the count moves mu by itself over the slope dN / dmu.
    near = max(min(near, budget.near * abs(slope) / (8 * budget.capacity)), FINEST)
    step = smeared(run, mu, kT, Ripple(near, far))
    plan = Expansion(mu, step, 0.0, mu, homo, lumo, budget.half_width, None, kT, warnings=warnings)
    if given:
        return plan
    # Like the step, it has to vanish at infinity, or its first moment would need S^-1.
    depth, far_end = mu - run.known.stairs.energies[0] + kT, 1e3 * abs(step.poles[0])
    around_mu = graded(-abs(depth), far_end, 12 * run.smearing.width * kT, 24)
    x = np.concatenate([around_mu, np.linspace(-depth, depth, 100)])
    peak = fit(step.poles, x, run.smearing.peak(x / kT), kT + abs(x))
    weights = run.comm.bcast(peak.weights)
    return replace(plan, electrons=search.electrons, slope=weights, mu_is_final=is_final)


def _cold(run: Run, located: Located, kT: float, mu: float | None = None) -> Expansion:
    """Return the plan with the sharp step, whose error includes the carriers that it leaves out."""
    plan, budget = cold.expansion(run, located, kT, mu), located.search.budget
    lost = 2 * budget.capacity * tails(run, kT) * FAINT * budget.tol
    return replace(plan, misplaced=plan.misplaced + float(lost))


def _by_count(run: Run, located: Located, kT: float) -> tuple[float, float]:
    """Return the mu at which the samples of ln det give the count, and dN / dmu there.

    Of the roots of a smearing that is not monotonic, it is the nearest to the Gaussian's.
    """
    known, search, smearing = run.known, located.search, run.smearing
    rising = smearing if smearing.monotonic else GAUSSIAN
    bottom, top = known.stairs.energies[[0, -1]]
    limits = known.mu_range or (bottom - 20 * TAIL * kT, top + 20 * TAIL * kT)
    if known.mu_range:
        return _settle(run, located, kT, smearing, known.samples[-1].centre, limits)
    mu = sum(search.bracket.whole) / 2
    x = np.union1d(graded(bottom - mu, top - mu, 12 * kT, 24), known.stairs.energies - mu)
    held = np.diff(np.interp(mu + x, *known.stairs.estimate()))
    middles = mu + (x[1:] + x[:-1]) / 2
    low, high = limits
    bits = 40 + int(np.log2((high - low) / kT))
    mu = crossing(
        lambda m: held @ rising.occupation((middles - m) / kT), search.electrons, low, high, bits
    )
    if smearing is COLD and search.bracket.homo and search.bracket.gap >= WIDE_GAP * kT:
        return _settle(run, located, kT, smearing, search.bracket.homo[1] + COLD_EDGE * kT, limits)
    mu, slope = _settle(run, located, kT, rising, mu, limits)
    return (mu, slope) if smearing.monotonic else _settle(run, located, kT, smearing, mu, limits)


def _settle(
    run: Run, located: Located, kT: float, smearing: Smearing, mu: float, limits: Interval
) -> tuple[float, float]:
    """Return the mu that gives the count, and dN / dmu, starting from a guess.

    It takes samples around mu and moves it to where they give the count, until it stays.
    """
    search, reach = located.search, TRUSTED * smearing.width
    for _ in range(MOST_LADDERS):
        mu = run.comm.bcast(mu)
        _sample(run, mu, kT, search.budget)
        x, weights = spectral_weights(run.known, mu, kT, smearing, evenly=False)

        def excess(t: float, x: np.ndarray = x, weights: np.ndarray = weights) -> float:
            return float(weights @ smearing.occupation(x / kT - t)) - search.electrons

        low, high = np.clip((np.array(limits) - mu) / kT, -reach, reach)
        if smearing.monotonic:
            shift = crossing(excess, 0.0, low, high, 50)
        else:
            shift = float(np.clip(nearest_root(excess, 0.0, reach), low, high))
        slope = float(weights @ smearing.peak(x / kT - shift)) / kT
        shift, slope = run.comm.bcast((shift, max(slope, 0.0) if smearing.monotonic else slope))
        mu += shift * kT
        if abs(shift) <= SETTLED * smearing.width:
            break
    return float(mu), slope


def _sample(run: Run, mu: float, kT: float, budget: Budget) -> None:
    """Sample ln det on a ladder of energies above mu, unless one stands near enough already."""
    known, smearing = run.known, run.smearing
    ladders = [sample.centre for sample in known.samples if sample.trace is None]
    if any(abs(centre - mu) <= SETTLED * smearing.width * kT / 2 for centre in ladders):
        return
    # To samples within the band, a wall or a deep core adds a constant, which needs no rungs.
    extent = min(abs(known.stairs.energies[[0, -1]] - mu).max(), WALL * max(budget.half_width, kT))
    e_folds = np.log(max(extent / kT, 20) / LOWEST_RUNG)
    # A miss is mended with a slope that is off by a twentieth of kT for each state.
    miss = min(10 * budget.tol * budget.half_width / kT, budget.occupation)
    rungs = LANES * np.ceil(np.clip(-np.log(miss) * e_folds / DIGITS_PER_RUNG, *RUNGS) / LANES)
    points = 1j * LOWEST_RUNG * np.exp(e_folds * np.linspace(0, 1, int(rungs)) ** CROWDING)
    if smearing is not FERMI:
        count = LANES * int(np.ceil(2 * smearing.tail(miss / 100) / ROW_SPACING / LANES))
        row = ROW_SPACING * (np.arange(count) - (count - 1) / 2)
        points = np.append(row + 1j * ROW_HEIGHT, points)
    z = mu + kT * points
    resolution = max(budget.tol * kT, budget.resolution, 1e-10 * kT)
    log_det = run.pencils.log_det(z, resolution) @ run.weights
    known.samples += [Sample(mu, *pair) for pair in zip(z.tolist(), log_det.tolist(), strict=True)]
    run.tick()

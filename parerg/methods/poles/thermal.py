"""Plans the pass at a temperature, for which mu has to be known to a small part of kT."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from parerg.linalg.selinv.native import LANES
from parerg.methods.poles import cold
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.cold import Located
from parerg.methods.poles.levels import traced
from parerg.methods.poles.measure import spectral_weights
from parerg.methods.poles.ripple import FINEST, Ripple, allowed_ripple
from parerg.methods.poles.run import Run
from parerg.methods.poles.state import Expansion, Sample
from parerg.numerics.occupations import TAIL, crossing
from parerg.numerics.rational import PoleSum, fit, graded
from parerg.numerics.rational_fermi import fermi_poles

# Samples of ln det at mu + i y, from y = 2 kT to the width of the spectrum, fix the count near mu.
# With m of them over L e-folds, mu came out right to exp(-4 m / L) kT on lattices, if they stood a
# little closer at the bottom, where the Fermi function has its first poles.
LOWEST_RUNG, CROWDING, DIGITS_PER_RUNG, RUNGS = 2.0, 1.3, 4.0, (8, 32)
TRUSTED = 4.0  # in kT: how far from their centre those samples still point the way
SETTLED = 0.3  # in kT: within this they give mu as closely as they can
MOST_LADDERS = 12


def tails(budget: Budget, kT: float) -> float:
    """Beyond this distance from mu, the occupations are cold to a thousandth of the tolerance."""
    return kT * float(np.log(1e3 / budget.tol))


def expansion(run: Run, located: Located, kT: float, mu: float | None) -> Expansion:
    """The Fermi function's poles, or the cold step where no level is near enough to feel kT."""
    search, (homo, lumo) = located.search, located.edges
    bracket, budget = search.bracket, search.budget
    if located.window:
        return _cold(run, located, kT, mu)
    given, warnings = mu is not None, tuple[str, ...]()
    if mu is None and (homo is None or lumo is None):
        plan = cold.expansion(run, located, kT)
        return replace(plan, mu=plan.mu + TAIL * kT * (1 if lumo is None else -1))
    if mu is None and run.known.mu_range is None:
        mu, warnings = _in_gap(run, located, kT)
    if mu is not None:
        low = bracket.homo[1] if bracket.homo else -np.inf
        high = bracket.lumo[0] if bracket.lumo else np.inf
        if low + tails(budget, kT) <= mu <= high - tails(budget, kT):
            return replace(_cold(run, located, kT), mu=mu, warnings=warnings)

    is_final, slope = mu is not None, np.inf
    if mu is None:
        mu, slope = run.known.next_mu or _by_count(run, located, kT)
    near, far = allowed_ripple(run.known, budget, mu, 2 * kT)
    # An error in the count moves mu by itself over the slope dN / dmu.
    near = max(min(near, budget.near * slope / (8 * budget.capacity)), FINEST)
    step = _fermi(run, mu, kT, Ripple(near, far))
    plan = Expansion(mu, step, 0.0, mu, homo, lumo, budget.half_width, None, kT, warnings=warnings)
    if given:
        return plan
    # Like the step, it has to vanish at infinity, or its first moment would need S^-1.
    depth, far_end = mu - run.known.stairs.energies[0] + kT, 1e3 * abs(step.poles[0])
    x = np.concatenate([graded(-abs(depth), far_end, 12 * kT, 24), np.linspace(-depth, depth, 100)])
    peak = fit(step.poles, x, expit(x / kT) * expit(-x / kT), kT + abs(x))
    weights = run.comm.bcast(peak.weights)
    return replace(plan, electrons=search.electrons, slope=weights, mu_is_final=is_final)


def _cold(run: Run, located: Located, kT: float, mu: float | None = None) -> Expansion:
    """The cold step, with the energy of the carriers beyond the tails as an error."""
    plan, budget = cold.expansion(run, located, kT, mu), located.search.budget
    lost = 2 * budget.capacity * tails(budget, kT) * np.exp(-tails(budget, kT) / kT)
    return replace(plan, misplaced=plan.misplaced + float(lost))


def _fermi(run: Run, mu: float, kT: float, ripple: Ripple) -> PoleSum:
    """The Fermi function at mu. Its parameters are rounded, so that a loop finds it again."""

    def rounded(value: float) -> float:
        return float(2 ** (np.floor(2 * np.log2(value)) / 2))

    depth = 1 / rounded(1 / max((mu - run.known.stairs.energies[0]) / kT, 1))
    far = max(ripple.far / kT, FINEST * max(depth, TAIL))
    found = run.comm.bcast(fermi_poles(depth, rounded(ripple.near), rounded(far)))
    return PoleSum(kT * found.poles, kT * found.weights)


def _in_gap(run: Run, located: Located, kT: float) -> tuple[float | None, tuple[str, ...]]:
    """The mu at which as many electrons as holes are excited, if the gap is so wide that they are
    too few to count there. Otherwise None.

    Both follow Boltzmann's law. So they are counted with mu near each band edge, where the excess
    over the cold count is D1 = C - V e and D2 = C e - V, with e = exp(-(mu1 - mu2) / kT).
    """
    search = located.search
    bracket, budget, stairs = search.bracket, search.budget, run.known.stairs
    assert bracket.homo and bracket.lumo
    # At s kT from the edge, Boltzmann's law is right to exp(-s), which moves mu by that many kT.
    s = max(float(np.log(10 * kT / budget.near)), 2.0)
    if bracket.gap < 2 * (s + 1) * kT:
        return None, ()
    upper, lower = bracket.lumo[0] - s * kT, bracket.homo[1] + s * kT
    states = budget.capacity / stairs.weights.min()
    if kT * np.log(states) <= budget.near / 2:  # No ratio of the bands' weights would show.
        return (upper + lower) / 2, ()
    error = max(np.exp(-2 * s - 1) / states, FINEST)
    D1, D2 = (
        traced(
            run,
            mu,
            _fermi(run, mu, kT, Ripple(error, 4 * error * (mu - stairs.energies[0]))),
            error,
        )
        - search.electrons
        for mu in (upper, lower)
    )
    e = np.exp((lower - upper) / kT)
    C, V = D1 - e * D2, e * D1 - D2
    # The ripples and the rounding of the levels add at random.
    if min(C, V) * budget.near / kT < 2 * error * budget.capacity / np.sqrt(states):
        return (upper + lower) / 2, (_UNRESOLVED,)
    return float((upper + lower) / 2 + kT / 2 * np.log(V / C)), ()


_UNRESOLVED = (
    "too few carriers are excited across the gap for their count to fix mu within the tolerance: "
    "it lies somewhere in the gap"
)


def _by_count(run: Run, located: Located, kT: float) -> tuple[float, float]:
    """The mu at which the samples of ln det give the count, and dN / dmu there."""
    known, search = run.known, located.search
    bottom, top = known.stairs.energies[[0, -1]]
    low, high = known.mu_range or (bottom - 20 * TAIL * kT, top + 20 * TAIL * kT)
    if known.mu_range:
        mu = known.samples[-1].centre
    else:
        mu = sum(search.bracket.whole) / 2
        x = np.union1d(graded(bottom - mu, top - mu, 12 * kT, 24), known.stairs.energies - mu)
        held = np.diff(np.interp(mu + x, *known.stairs.estimate()))
        middles = mu + (x[1:] + x[:-1]) / 2
        mu = crossing(lambda m: held @ expit((m - middles) / kT), search.electrons, low, high, 70)
    for _ in range(MOST_LADDERS):
        mu = run.comm.bcast(mu)
        _sample(run, mu, kT, search.budget)
        x, weights = spectral_weights(known, mu, kT, evenly=False)
        limits = max(-TRUSTED, (low - mu) / kT), min(TRUSTED, (high - mu) / kT)
        shift = crossing(lambda t: weights @ expit(t - x / kT), search.electrons, *limits, 50)  # noqa: B023
        slope = weights @ (expit(shift - x / kT) * expit(x / kT - shift)) / kT
        shift, slope = run.comm.bcast((shift, max(float(slope), 0.0)))
        mu += shift * kT
        if abs(shift) <= SETTLED:
            break
    return float(mu), slope


def _sample(run: Run, mu: float, kT: float, budget: Budget) -> None:
    """Take the ladder of samples above mu, unless one stands near enough."""
    known = run.known
    ladders = [sample.centre for sample in known.samples if sample.trace is None]
    if any(abs(centre - mu) <= SETTLED * kT / 2 for centre in ladders):
        return
    e_folds = np.log(max(abs(known.stairs.energies[[0, -1]] - mu).max() / kT, 20) / LOWEST_RUNG)
    # A miss is mended with a slope that is off by a twentieth of kT for each level.
    miss = min(10 * budget.tol * budget.half_width / kT, budget.occupation)
    rungs = LANES * np.ceil(np.clip(-np.log(miss) * e_folds / DIGITS_PER_RUNG, *RUNGS) / LANES)
    z = mu + 1j * kT * LOWEST_RUNG * np.exp(e_folds * np.linspace(0, 1, int(rungs)) ** CROWDING)
    resolution = max(budget.tol * kT, budget.resolution, 1e-10 * kT)
    log_det = sum(pencil.weight * pencil.log_det(z, resolution) for pencil in run.pencils)
    known.samples += [
        Sample(mu, *pair) for pair in zip(z.tolist(), np.asarray(log_det).tolist(), strict=True)
    ]
    run.tick()

"""After the poles: the window's exact occupations, the mending of the count, and the error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parerg.greens.matrices import Matrices
from parerg.linalg.patterns import halo, on_diagonal
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.measure import spectral_weights
from parerg.methods.poles.run import Run
from parerg.methods.poles.state import Expansion, Sums, Window
from parerg.numerics.rational import PoleSum, graded

BULK = 4  # half widths from the origin: the orbitals that take up the last noise of the count
POINTS_PER_E_FOLD = 48  # a ripple takes a seventh of one, or more
BETWEEN_POINTS = 1.1  # so a crest is higher than the nearest point by less than this
# A peak that mends more of a crowd's filling than this could leave occupations far outside [0, 1].
MOST_MENDED = 0.5


@dataclass(frozen=True)
class Verdict:
    """The bounds on the errors of the band energy and of an entry of rho.

    The step gave `missing` electrons too few, which puts the true mu `shift` above its centre.
    The count rises with mu at this `slope`, and the ripples leave mu uncertain by `mu_error`.
    """

    energy_error: float
    density_error: float
    missing: float
    shift: float
    slope: float
    mu_error: float


def finish(run: Run, plan: Expansion, sums: Sums, budget: Budget) -> Verdict:
    """Add the windows to the `sums`, mend their count of electrons, and return the errors."""
    channels = list(zip(run.channels, sums.matrices, strict=True))
    for (channel, matrices), window in zip(channels, plan.windows or (), strict=False):
        _add_window(channel, matrices, window, plan)

    def traces(name: str) -> np.ndarray:
        return run.traces([matrices[name] for matrices in sums.matrices])

    missing = left = 0.0 if plan.electrons is None else plan.electrons - traces("density")[0]
    amount, peak, mean = 0.0, 0.0, plan.centre
    # A count that is off by its ripples is best mended on all states alike. More than that comes
    # from the states beside mu: from a miss of mu, from a crowd's filling, or from rounding.
    noise = budget.energy / 4 / (budget.half_width + abs(plan.centre) + _carriers(plan, mean))
    if "peak" in sums.matrices[0] and (
        plan.crowded or not plan.mu_is_final or abs(missing) > noise
    ):
        peak, energy = traces("peak")
        if peak > 0 or (peak < 0 and plan.kT and not run.smearing.monotonic):
            amount, mean = missing / peak, energy / peak
        for _, matrices in channels:
            for name in {"density", "density moment"} & set(matrices):
                matrices[name] += amount * matrices[name.replace("density", "peak")]
        left -= amount * peak
    spread, spread_energy = _spread(run, sums, left, plan.centre, budget)
    # If those electrons were missing for a miss of mu, they belong where the carriers are.
    spread_energy += abs(left) * min(_carriers(plan, mean), np.ptp(run.known.stairs.energies))

    slope = _slope(run, plan, peak)
    shift = missing / slope if slope else 0.0
    energy, density, count = _ripple_errors(run, plan, amount, shift, mean, budget)
    vectors = budget.occupation / 10 * bool(plan.windows)
    held = sum(
        weight * len(w.occupations)
        for weight, w in zip(run.weights, plan.windows or (), strict=False)
    )
    energy += held * vectors**2 * (budget.half_width + plan.reach)
    if plan.crowded and abs(amount) > MOST_MENDED:
        density = np.inf
    return Verdict(
        energy + spread_energy + sums.energy_error + plan.misplaced,
        density + vectors + spread + sums.density_error,
        float(missing),
        float(shift),
        slope,
        0.0 if plan.mu_is_final else count / abs(slope) if slope else np.inf,
    )


def _slope(run: Run, plan: Expansion, peak: float) -> float:
    """Return dN / dmu at a temperature, and else 0. Only an overshoot makes it negative.

    The `peak`'s trace is kT times that, but where carriers are few the error of its fit on all the
    other states outweighs them. The samples that the poles have left are far more exact.
    """
    if not plan.kT:
        return 0.0
    least = 0.0 if run.smearing.monotonic else -np.inf
    if plan.mu_is_final:
        return max(float(peak), least) / plan.kT
    x, weights = spectral_weights(run.known, plan.centre, plan.kT, run.smearing, evenly=False)
    sampled = run.comm.bcast(float(weights @ run.smearing.peak(x / plan.kT)))
    return (sampled if sampled > least else max(peak, least)) / plan.kT


def _carriers(plan: Expansion, mean: float) -> float:
    """Return how far from the centre a shift of mu adds electrons and holes, at a temperature.

    They lie around their `mean` energy, as the peak has it, and at the band edges.
    """
    energies = np.array([e for e in (mean, plan.homo, plan.lumo) if e is not None])
    return float(abs(energies - plan.centre).max() + plan.kT) if plan.kT else 0.0


def _add_window(
    channel: Matrices, matrices: dict[str, np.ndarray], window: Window, plan: Expansion
) -> None:
    """Add sum_k (f_k - step(x_k)) v_k v_k* to rho, and the same with x_k to its first moment."""
    x = window.pairs.energies - plan.centre
    change = window.occupations - plan.step(x)
    columns, extended = halo(channel.pattern)
    lengths = np.diff(channel.pattern.local.indptr)
    for k, v in enumerate(window.pairs.vectors.T):
        term = np.repeat(change[k] * v, lengths) * extended(np.ascontiguousarray(v)).conj()[columns]
        matrices["density"] += term
        if "density moment" in matrices:
            matrices["density moment"] += x[k] * term


def _spread(
    run: Run, sums: Sums, electrons: float, centre: float, budget: Budget
) -> tuple[float, float]:
    """Spread the missing electrons over the diagonal of rho.

    Else they would enter the band energy times the zero of energy. Returns the change of an entry,
    and the energy, measured from the centre, that it costs.
    """
    places, totals = [], np.zeros(2)
    for channel, weight in zip(run.channels, run.weights, strict=True):
        at = np.flatnonzero(on_diagonal(channel.pattern))
        energies = channel.H[at].real / channel.S[at].real
        bulk = abs(energies) <= BULK * budget.half_width
        places.append(at[bulk])
        totals += weight * np.array([bulk.sum(), (energies[bulk] - centre).sum()])
    room, energy = run.comm.allreduce(totals)
    for channel, matrices, at in zip(run.channels, sums.matrices, places, strict=True):
        matrices["density"][at] += electrons / room / channel.S[at].real
    return abs(electrons / room), abs(electrons / room * energy)


def _ripple_errors(
    run: Run, plan: Expansion, amount: float, shift: float, mean: float, budget: Budget
) -> tuple[float, float, float]:
    """Return bounds on what the applied function misses of the true occupations.

    They are for the band energy, for the occupation of a state that may not share its electrons,
    and for the count.

    The step was mended by an `amount` of the peak, and the true mu lies `shift` above the centre.
    At a fixed count, a state's error is weighted with its distance from the carriers that make up
    for it.
    """
    stairs = run.known.stairs
    if not len(plan.step.poles):
        return 0.0, 0.0, 0.0
    ends, finest = stairs.energies[[0, -1]] - plan.centre, abs(plan.step.poles[-1])
    energies = plan.centre + graded(ends[0], ends[1], finest, POINTS_PER_E_FOLD)[1:-1]
    energies = np.union1d(np.clip(energies, *stairs.energies[[0, -1]]), stairs.energies)
    weights = plan.step.weights + amount * plan.peak
    applied = PoleSum((plan.centre + plan.step.poles) - plan.centre, weights)(
        energies - plan.centre
    )
    x = energies - plan.centre
    shared = (abs(energies - plan.mu) < budget.near) & (not plan.kT)
    if plan.kT:
        error, distance = abs(applied - run.smearing.occupation((x - shift) / plan.kT)), abs(x)
        if plan.electrons is not None:
            distance = np.minimum(distance + _carriers(plan, mean), ends[1] - ends[0])
    elif plan.crowded:
        low, high = plan.crowded
        error = np.maximum(abs(applied) * (energies >= low), abs(1 - applied) * (energies <= high))
        distance = np.maximum(abs(energies - low), abs(energies - high))
    else:
        error, distance = abs(applied - (x < 0)) * (abs(x) >= plan.reach * (1 - 1e-9)), abs(x)
    error *= BETWEEN_POINTS
    count, largest = stairs.bound(energies, error * ~shared)
    return stairs.bound(energies, error * distance)[0], largest, count

"""The Fermi level of an insulator at a temperature, where as many electrons as holes are excited.

In the middle of a wide gap they are far fewer than any sum of poles could count.
"""

from __future__ import annotations

import numpy as np

from parerg.linalg.selinv.native import LANES
from parerg.methods.poles.fermi_level import Search, divided
from parerg.methods.poles.levels import traced
from parerg.methods.poles.ripple import FINEST, Ripple, smeared
from parerg.methods.poles.run import Run
from parerg.numerics.occupations import FAINT, crossing, imbalance
from parerg.numerics.smearing import FERMI, GAUSSIAN, Smearing

Balance = tuple[float | None, tuple[str, ...]]  # mu, and the warnings about it

# In kT. In a wider gap, a Gaussian excites less than a thousandth of each edge's electrons.
WIDE_GAP = 4.5
CREST = np.sqrt(1.5)  # in kT: where Methfessel and Paxton's function overshoots most
FEW_ROUNDS, MOST_ROUNDS = 8, 64  # of counts at the band edges
# After a few rounds, carriers that fill this share of the band are better counted by the poles,
# whose ripple can be made a millionth of it.
COUNTABLE = 1e-7
_UNRESOLVED = (
    "too few carriers are excited across the gap for their count to fix mu within the tolerance: "
    "it lies somewhere in the gap"
)


def mu_in_gap(run: Run, search: Search, kT: float) -> Balance:
    """Return mu and the warnings about it, or None if the count itself fixes mu. Collective."""
    smearing, gap = run.smearing, search.bracket.gap
    if smearing is FERMI:
        return _by_boltzmann(run, search, kT)
    if gap < WIDE_GAP * kT:
        return None, ()
    mu, warnings = _by_band_edges(run, search, kT, GAUSSIAN)
    if mu is None:
        return None, ()
    assert search.bracket.homo and search.bracket.lumo
    clear = min(mu - search.bracket.homo[1], search.bracket.lumo[0] - mu)
    if smearing.monotonic or clear >= kT * smearing.tail(FAINT * run.problem.tol):
        return mu, warnings
    # Methfessel and Paxton's function overshoots alike on both sides, and so balances beside the
    # Gaussian's mu. The cold one adds electrons on both sides, so it has no root inside the gap.
    return _by_band_edges(run, search, kT, smearing) if smearing.log_tail else (None, ())


def few_carriers(error: float) -> str:
    """Return the warning that mu is known only to this error, in the caller's units."""
    return f"so few carriers fix mu that it may be off by {error:.1e}"


def _by_boltzmann(run: Run, search: Search, kT: float) -> Balance:
    """Return the mu that balances Fermi's tails, which follow Boltzmann's law.

    The electrons C and the holes V are counted with mu near each band edge in turn, at mu1 and mu2.

    There the excess over the cold count is D1 = C - V e and D2 = C e - V, with e = exp(-(mu1 - mu2)
    / kT).
    """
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
            smeared(run, mu, kT, Ripple(error, 4 * error * (mu - stairs.energies[0]))),
            error,
        )
        - search.electrons
        for mu in (upper, lower)
    )
    e = np.exp((lower - upper) / kT)
    C, V = D1 - e * D2, e * D1 - D2
    # The ripples and the rounding of the states add at random.
    noise = 2 * error * budget.capacity / np.sqrt(states)
    if min(C, V) < noise:
        return (upper + lower) / 2, (_UNRESOLVED,)
    mu, doubt = float((upper + lower) / 2 + kT / 2 * np.log(V / C)), kT * noise / min(C, V)
    return mu, () if doubt <= budget.near else (few_carriers(budget.unit * doubt),)


def _by_band_edges(run: Run, search: Search, kT: float, smearing: Smearing) -> Balance:
    """Return the mu that balances Gaussian tails, for which only the band edges matter.

    mu rises with each state's energy. So it is bounded by putting all states at the lower ends of
    the intervals that the counts have left them, and at the upper ends. The intervals that hold
    the most carriers are divided until the two agree. The result is None if the carriers prove
    to be so many that their count fixes mu.
    """
    stairs, near, log_tail = run.known.stairs, search.budget.near, smearing.log_tail
    assert log_tail and search.bracket.homo and search.bracket.lumo
    low, high = search.bracket.whole
    if not smearing.monotonic:  # Nearer to an edge, the overshoot no longer falls with distance.
        low, high = search.bracket.homo[1] + CREST * kT, search.bracket.lumo[0] - CREST * kT
    for done in range(MOST_ROUNDS):
        held = np.diff(stairs.electrons)
        starts, stops = stairs.energies[:-1][held > 0], stairs.energies[1:][held > 0]
        held, above = held[held > 0], starts >= search.bracket.lumo[0]
        bounds = []
        for x in (starts / kT, stops / kT):
            excess = imbalance((x[above], held[above]), (x[~above], held[~above]), log_tail)
            bounds.append(kT * crossing(excess, 0.0, low / kT, high / kT))
        mu, error = run.comm.bcast((sum(bounds) / 2, (bounds[1] - bounds[0]) / 2))
        if error <= near / 2:
            return mu, ()
        carriers = np.log(held) + log_tail(np.where(above, starts - mu, mu - stops) / kT)
        countable = np.exp(carriers).sum() >= COUNTABLE * search.budget.capacity
        if done >= FEW_ROUNDS and countable:
            return None, ()
        carriers -= np.where(above, carriers[above].max(), carriers[~above].max())
        doubt = np.exp(carriers) * (stops - starts)
        chosen = run.comm.bcast(np.argsort(-doubt)[:LANES])
        points = [divided((starts[i], stops[i]), 1, search.budget) for i in chosen]
        run.count(np.concatenate(points), near / 100)
    return mu, (few_carriers(search.budget.unit * error),)

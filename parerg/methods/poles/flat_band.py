"""Shows that many states have one energy, without counting close to it.

To fill a flat band evenly, its width must be known to be below about tol dE. A count so close to
it meets a tiny pivot for each of its states, and pivoting then delays them all into the last
fronts. But inverse iteration takes random vectors into the span of the band, and their residual
H v - e S v bounds the distance of each of its states from e.
"""

from __future__ import annotations

import numpy as np

from parerg.greens.overlap import factorised_overlap
from parerg.greens.pencil import Pencil
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.run import Run
from parerg.parallel.comm import summed
from parerg.parallel.events import phase

# A state's components in so many random vectors have a norm below this with a chance of 1e-9.
VECTORS, FAINTEST = 4, 0.012
# The factor's energy lies this many widths below the interval. So in MOST_STEPS, no state of the
# interval shrinks against another by more than a factor of (1 + 1 / ASIDE) ** MOST_STEPS = 3.
ASIDE, MOST_STEPS = 8.0, 9


def pinch(run: Run, low: float, high: float, budget: Budget) -> None:
    """Narrow an interval between two counts, if the states inside it prove to have one energy.

    The counts at its ends are then entered again on both sides of that energy. Collective.
    """
    stairs = run.known.stairs
    ends = stairs.counts[np.searchsorted(stairs.energies, [low, high])]
    if run.known.careful or (ends[0] == ends[1]).all():
        return

    def work(k: int, pencil: Pencil) -> tuple[float, float]:
        if ends[0, k] == ends[1, k]:
            return np.inf, -np.inf
        with phase("Window"):
            return _span(pencil, low, high, budget)

    firsts, lasts = zip(*run.pencils.once(work), strict=True)
    for energy, counts in zip((min(firsts), max(lasts)), ends, strict=True):
        if low < energy < high:
            stairs.add(np.array([energy]), counts[None])


def _span(pencil: Pencil, low: float, high: float, budget: Budget) -> tuple[float, float]:
    """Return an interval that holds all those eigenvalues which lie between `low` and `high`."""

    def dot(U: np.ndarray, V: np.ndarray) -> float:
        return float(summed(pencil.comm, np.array(np.vdot(U, V).real)))

    inverse = factorised_overlap(pencil, budget.tol) if pencil.has_overlap else None
    V = inverse.whiten(pencil.noise(VECTORS)) if inverse else pencil.noise(VECTORS)
    z, energy, before = low - ASIDE * (high - low), (low + high) / 2, np.inf
    G, R = pencil.solver_at(z, high - low), pencil.times_H(V) - energy * pencil.overlap(V)
    for _ in range(MOST_STEPS):
        # This is V = (z - e) G S V, but written so that G's rounding shrinks with the residual.
        V = V + G.solve(R)
        HV, SV = pencil.times_H(V), pencil.overlap(V)
        energy = float(np.clip(dot(V, HV) / dot(V, SV), low, high))
        R = HV - energy * SV
        if not (size := dot(R, R)) < before / 4:
            break
        before = size
    residual = np.sqrt(abs(dot(R, inverse.solve(R))) if inverse else size)
    reach = residual * (1 + 1 / ASIDE) ** MOST_STEPS / FAINTEST + budget.blur
    return (energy - reach, energy + reach) if np.isfinite(reach) else (low, high)

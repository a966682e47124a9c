"""The eigenpairs nearest mu that a caller asks for."""

from __future__ import annotations

from itertools import islice

import numpy as np

from parerg.greens.pencil import Pencil
from parerg.linalg.selinv.native import LANES
from parerg.methods.contract import Eigenpairs
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.fermi_level import Bracket, Interval, divided
from parerg.methods.poles.staircase import Staircase
from parerg.methods.poles.window import iterate, rayleigh_ritz
from parerg.parallel.comm import summed

MOST_ROUNDS = 20
# Vectors from the two sides that agree to the square root of this are one vector.
SAME = 1e-4


def nearest_states(
    pencil: Pencil, stairs: Staircase, mu: float, wanted: int, budget: Budget
) -> tuple[Eigenpairs, bool]:
    """The `wanted` eigenpairs nearest mu, and whether their residuals are below `budget.near`.

    `stairs` is the channel's own. In a gap the levels are all about as far from mu, so each band
    edge is searched by itself.
    """
    stairs.count(pencil.count, np.clip([mu], *stairs.energies[[0, -1]]), budget.near / 100)
    below = round(float(np.interp(mu, stairs.energies, stairs.electrons)))
    sides = [(below, max(below - wanted, 1)), (below + 1, min(below + 1 + wanted, pencil.n))]
    edges = [_edge(pencil, stairs, *side, budget) for side in sides if 1 <= side[0] <= pencil.n]
    if len(edges) == 2 and edges[1][0] - edges[0][0] <= min(reach for _, reach in edges):
        edges = [(mu, min(reach for _, reach in edges))]
    found = [_search(pencil, edge, reach, wanted, budget.around(edge)) for edge, reach in edges]
    pairs, _ = rayleigh_ritz(pencil, np.hstack(found), mu, SAME)
    best = np.sort(np.argsort(abs(pairs.energies - mu), kind="stable")[:wanted])
    pairs = Eigenpairs(pairs.energies[best], pairs.vectors[:, best])
    near = budget.around(float(abs(pairs.energies).max())).near
    return pairs, len(best) == wanted and _residual(pencil, pairs) <= near


def _edge(
    pencil: Pencil, stairs: Staircase, first: int, last: int, budget: Budget
) -> tuple[float, float]:
    """The energy of level number `first`, and its distance from level `last`, both roughly."""
    while True:
        found: list[Interval] = [Bracket.of(stairs, k - 0.5, 0).whole for k in (first, last)]
        edge, far = (sum(interval) / 2 for interval in found)
        reach = max(abs(far - edge), budget.around(edge).near / 2)
        wide = {(low, high) for low, high in found if high - low > reach / 2}
        if not wide:
            return edge, reach
        points = [divided(interval, LANES // len(wide), budget) for interval in sorted(wide)]
        stairs.count(pencil.count, np.concatenate(points), reach / 100)


def _search(pencil: Pencil, centre: float, reach: float, wanted: int, budget: Budget) -> np.ndarray:
    """Vectors with residuals far below `budget.near`, or as good as the rounds make them."""
    accuracy = 1e-2 * np.sqrt(budget.tol)
    for ritz in islice(iterate(pencil, centre, reach / 2, wanted, accuracy), MOST_ROUNDS):
        if _residual(pencil, ritz.pairs) <= accuracy * min(reach, budget.half_width):
            break
    return ritz.pairs.vectors


def _residual(pencil: Pencil, pairs: Eigenpairs) -> float:
    """The largest 2-norm of H v - e S v."""
    defect = pencil.times_H(pairs.vectors) - pencil.overlap(pairs.vectors) * pairs.energies
    return float(np.sqrt(summed(pencil.comm, (abs(defect) ** 2).sum(axis=0)).max()))

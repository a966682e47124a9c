"""A first look at the spectrum: its ends, and a rough density of states."""

from __future__ import annotations

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.overlap import factorised_overlap
from parerg.greens.pencil import Pencil
from parerg.greens.scale import EPSILON
from parerg.greens.shared import SharedPencils
from parerg.linalg.patterns import diagonal
from parerg.linalg.selinv.native import LANES
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.staircase import Staircase
from parerg.numerics.bounds import gershgorin, spectrum_ends
from parerg.numerics.dos import COARSE_BINS
from parerg.numerics.lanczos import tridiagonals
from parerg.parallel.comm import joined
from parerg.parallel.events import phase
from parerg.parallel.runtime import COMPLEX_PETSC

LANCZOS_STEPS = 48  # resolve about a thirtieth of the spectrum at its centre, and more at its ends
# The noise of the estimate is 1 / sqrt(rows x vectors) of the band, so this many give 1%.
SAMPLED_ROWS, MOST_VECTORS = 10_000, 8
# The poles grow with the logarithm of the spectrum's width, so bounds may be this much too wide.
LOOSE = 1.5
# Where it takes less than this many seconds, the density of states is counted exactly.
CHEAP = 0.02
# In half widths from the origin. A lower bound beyond this is either near core states, or spoilt
# by walls, which Lanczos' method and the padding measure it against.
FAR = 64.0
WALL = FAR**2  # in half widths: an orbital so far away mixes with the band by less than 1e-7


def survey(pencils: SharedPencils, weights: np.ndarray, budget: Budget) -> Staircase:
    """Return a staircase whose exact counts enclose the spectra of all channels. Collective."""
    own = pencils.once(lambda _, pencil: rough_staircase(pencil, budget))
    energies = np.unique(np.concatenate([stairs.guide[0] for stairs in own]))
    electrons = weights @ [np.interp(energies, *stairs.guide) for stairs in own]
    ends = np.array([stairs.energies for stairs in own])
    stairs = Staircase(
        np.array([ends.min(), ends.max()]),
        np.outer([0, 1], [channel.n for channel in pencils.channels]),
        weights,
        np.array([energies, electrons]),
    )
    points = 2 * COARSE_BINS
    batches = max(len(own) * points / LANES / pencils.teams.count, 1)
    if batches * pencils.work.seconds / 3 <= CHEAP:
        # The offset keeps the energies off those of a lattice's symmetric states.
        spacing = max(np.ptp(energies), budget.near) / (points - 4)
        even = energies[0] + spacing * (np.arange(points) - np.sqrt(2))
        even = even[(stairs.energies[0] < even) & (even < stairs.energies[-1])]
        stairs.count(pencils.count, even, budget.near / 100)
    return stairs


def rough_staircase(pencil: Pencil, budget: Budget) -> Staircase:
    """Return one channel's staircase, which is exact at its two ends only. Collective."""
    with phase("Spectrum"):
        guide = _smooth_staircase(pencil, budget)
    low, high = _ends(pencil, guide[0, 0], guide[0, -1], budget)
    ends = np.array([_lowest_bound(pencil, low, budget), high])
    return Staircase(ends, np.array([[0], [pencil.n]]), np.ones(1), guide)


def _lowest_bound(pencil: Pencil, low: float, budget: Budget) -> float:
    """Return the bound `low`, raised by counts to within a factor of 2 of the lowest eigenvalue.

    The outermost poles lie as far out as this bound, and their weights are as large. Their
    rounding stays in rho, and the band energy multiplies it by the height of any wall.
    """
    inner = -FAR * budget.half_width / 8
    while low < -FAR * budget.half_width and low < 2 * inner:
        points = np.geomspace(low, inner, LANES + 2)[1:-1]
        empty = int(np.sum(pencil.count(points, -1e-3 * points) == 0))
        # The count may have taken an eigenvalue within its resolution for a higher one.
        low, inner = max(1.01 * np.r_[low, points][empty], low), np.r_[points, inner][empty]
    return float(low)


def _smooth_staircase(pencil: Pencil, budget: Budget) -> np.ndarray:
    """Return a row of energies, and a row of about how many states lie below each.

    Walls and deep cores would drown the band in their rounding. So in an orthonormal basis those
    orbitals are left out of Lanczos' method, and count as states at their own energies.
    """
    on_site = diagonal(pencil.pattern.with_values(pencil.H))
    is_far = (abs(on_site) > WALL * budget.half_width) & (not pencil.has_overlap)
    far = np.sort(joined(pencil.comm, on_site[is_far]))
    if len(far) in (0, pencil.n):
        return _by_quadrature(pencil, None, budget) * [[1], [pencil.n]]
    band, cores = _by_quadrature(pencil, ~is_far, budget), int(np.sum(far < 0))
    band[1] = cores + (pencil.n - len(far)) * band[1]
    # Each kind rises evenly from its lowest orbital to its highest.
    kinds = [(far[:cores], 0), (far[cores:], pencil.n - len(far) + cores)]
    rises = [
        [own[[0, -1]] + 16 * EPSILON * abs(own[[0, -1]]) * [-1, 1], [below, below + len(own)]]
        for own, below in kinds
        if len(own)
    ]
    return np.sort(np.hstack([band, *rises]), axis=1)


def _by_quadrature(pencil: Pencil, rows: np.ndarray | None, budget: Budget) -> np.ndarray:
    """Return energies, and the share of the states below each, for these `rows` of H or for all.

    From a random vector, the Ritz values and the squares of their first components are a Gauss
    rule for the density of states. The staircase passes through the middle of each of its jumps.
    """
    v = pencil.noise(int(np.clip(SAMPLED_ROWS // pencil.n, 1, MOST_VECTORS)))
    times_H, with_overlap = pencil.times_H, []
    if pencil.has_overlap:
        inverse = factorised_overlap(pencil, budget.tol)
        v, with_overlap = inverse.whiten(v), [pencil.overlap, inverse.solve]
    elif rows is not None:
        v, times_H = rows[:, None] * v, lambda V: rows[:, None] * pencil.times_H(V)
    *_, (alphas, betas, _) = tridiagonals(pencil.comm, times_H, v, LANCZOS_STEPS, *with_overlap)
    nodes, vectors = pencil.comm.bcast(np.linalg.eigh(np.diag(alphas) + np.diag(betas, -1)))
    shares, pad = vectors[0] ** 2, 16 * budget.around(abs(nodes).max()).resolution
    middles = np.cumsum(shares) - shares / 2
    return np.array([np.r_[nodes[0] - pad, nodes, nodes[-1] + pad], np.r_[0, middles, 1]])


def _ends(pencil: Pencil, lowest: float, highest: float, budget: Budget) -> tuple[float, float]:
    """Return an interval around the spectrum, which holds the energies `lowest` and `highest`.

    Gershgorin's discs serve where they are tight, and else SLEPc's Lanczos. Neither applies to an
    overlap, and a real SLEPc not to a complex H: there the interval grows until counts confirm it.
    """
    span = max(highest - lowest, budget.near)
    pad = 1e-3 * np.sqrt(2) * span
    if not pencil.has_overlap:
        H = pencil.pattern.with_values(pencil.H)
        low, high = gershgorin(H)
        if high - low <= LOOSE * span:
            return low - pad, high + pad
        if COMPLEX_PETSC or pencil.dtype.kind == "f":
            with phase("Spectrum"):
                low, high = spectrum_ends(H)[1]
            return low - pad, high + pad
    ends, sides = np.array([lowest, highest]), np.array([-1.0, 1.0])
    reach, open_ = 50 * pad, np.ones(2, bool)
    while open_.any():
        if not reach < 1e40 * span:
            raise AccuracyError("the spectrum has no end: is the overlap singular?")
        ends[open_] += sides[open_] * reach
        open_[open_] = pencil.count(ends[open_], 1e-3 * reach) != np.array([0, pencil.n])[open_]
        reach *= 6
    return float(ends[0]), float(ends[1])

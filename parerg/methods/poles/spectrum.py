"""A first look at the spectrum: its ends, and a rough density of states."""

from __future__ import annotations

import numpy as np

from parerg.errors import AccuracyError
from parerg.linalg.patterns import identity, norm, stored_on
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.resolvent import Resolvent
from parerg.linalg.selinv.solver import Solver
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.pencil import Pencil
from parerg.methods.poles.staircase import Staircase
from parerg.numerics.bounds import gershgorin, spectrum_ends
from parerg.numerics.dos import COARSE_BINS
from parerg.numerics.lanczos import tridiagonals
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.events import phase
from parerg.parallel.runtime import COMPLEX_PETSC

LANCZOS_STEPS = 48  # resolve about a thirtieth of the spectrum at its centre, and more at its ends
# The noise of the estimate is 1 / sqrt(rows x vectors) of the band, so this many give 1%.
SAMPLED_ROWS, MOST_VECTORS = 10_000, 8
# The poles grow with the logarithm of the spectrum's width, so bounds may be this much too wide.
LOOSE = 1.5
# Where it takes less than this many seconds, the density of states is counted exactly.
CHEAP = 0.02


def survey(pencils: list[Pencil], budget: Budget) -> Staircase:
    """A staircase whose exact counts enclose the spectrum. Collective."""
    with phase("Spectrum"):
        curves = [_smooth_staircase(pencil, budget) for pencil in pencils]
    energies = np.unique(np.concatenate([curve[0] for curve in curves]))
    electrons = sum(
        p.weight * np.interp(energies, *c) for p, c in zip(pencils, curves, strict=True)
    )
    ends = np.array(
        [_ends(p, c[0][0], c[0][-1], budget) for p, c in zip(pencils, curves, strict=True)]
    )
    stairs = Staircase(
        np.array([ends.min(), ends.max()]),
        np.outer([0, 1], [pencil.n for pencil in pencils]),
        np.array([pencil.weight for pencil in pencils]),
        np.array([energies, electrons]),
    )
    points = 2 * COARSE_BINS
    if sum(p.plain.analysis.work.seconds for p in pencils) * points / LANES / 3 <= CHEAP:
        # The offset keeps the energies off those of a lattice's symmetric levels.
        spacing = max(np.ptp(energies), budget.near) / (points - 4)
        even = energies[0] + spacing * (np.arange(points) - np.sqrt(2))
        even = even[(stairs.energies[0] < even) & (even < stairs.energies[-1])]
        count(stairs, pencils, even, budget.near / 100)
    return stairs


def count(
    stairs: Staircase, pencils: list[Pencil], energies: np.ndarray, resolution: float
) -> None:
    """Add exact counts at these energies."""
    energies = np.setdiff1d(energies, stairs.energies)
    levels = [pencil.count(energies, resolution) for pencil in pencils]
    stairs.add(energies, np.array(levels, np.int64).T)


def _smooth_staircase(pencil: Pencil, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Energies, and about how many levels lie below each, by Lanczos' quadrature.

    From a random vector, the Ritz values and the squares of their first components are a Gauss
    rule for the density of states. The staircase passes through the middle of each of its jumps.
    """
    v = pencil.noise(int(np.clip(SAMPLED_ROWS // pencil.n, 1, MOST_VECTORS)))
    operators = []
    if pencil.has_overlap:
        inverse = factorised_overlap(pencil, budget)
        v, operators = inverse.whiten(v), [pencil.overlap, inverse.solve]
    *_, (alphas, betas, _) = tridiagonals(pencil.comm, pencil.times_H, v, LANCZOS_STEPS, *operators)
    matrix = np.diag(alphas) + np.diag(betas, -1)
    nodes, vectors = pencil.comm.bcast(np.linalg.eigh(matrix))
    shares, pad = pencil.n * vectors[0] ** 2, 16 * budget.around(abs(nodes).max()).resolution
    middles = np.cumsum(shares) - shares / 2
    return np.r_[nodes[0] - pad, nodes, nodes[-1] + pad], np.r_[0, middles, pencil.n]


def _overlap_resolvent(pencil: Pencil) -> tuple[Resolvent, float]:
    """(S - z)^-1, and a bound on S's eigenvalues."""
    S, plain = pencil.pattern.with_values(pencil.S), pencil.plain
    unit = stored_on(identity(S), S).local.data
    return Resolvent(plain.analysis, pencil.S, unit, plain.workspace, plain.pulse), norm(S)


def factorised_overlap(pencil: Pencil, budget: Budget) -> Solver:
    """The factor of S. An S that is not positive definite is refused, with its extreme levels."""
    resolvent, size = _overlap_resolvent(pencil)
    floor = RESOLUTION * size
    solver = Solver(resolvent, floor)
    if solver.inertia.negative[0] == 0 and np.isfinite(solver.inertia.growth[0]):
        return solver
    raise refusal(*overlap_ends(pencil), budget.tol)


def overlap_ends(pencil: Pencil) -> tuple[float, float]:
    """The lowest and the highest eigenvalue of S to three digits, by counting."""
    resolvent, size = _overlap_resolvent(pencil)
    finest, ends = RESOLUTION * size / 16, []
    for level in (1, pencil.n):
        low, high = np.arcsinh(np.array([-1.0, 1.01]) * size / finest)
        while high - low > 1e-3:
            points = np.linspace(low, high, LANES + 2)
            counts = resolvent.inertia(finest * (np.sinh(points[1:-1]) + 1e-6j)).negative
            at = int(np.sum(counts < level))
            low, high = points[at : at + 2]
        ends.append(float(finest * np.sinh((low + high) / 2)))
    return ends[0], ends[1]


def _ends(pencil: Pencil, lowest: float, highest: float, budget: Budget) -> tuple[float, float]:
    """An interval around the spectrum, of which the Ritz values `lowest` and `highest` are part.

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

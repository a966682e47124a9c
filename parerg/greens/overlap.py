"""The overlap S of a pencil: its factor, and the check that it is positive definite."""

from __future__ import annotations

import numpy as np

from parerg.greens.factor import Factor
from parerg.greens.pencil import Pencil
from parerg.linalg.patterns import identity, norm, stored_on
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.resolvent import Resolvent
from parerg.linalg.selinv.solver import Solver
from parerg.numerics.overlap import RESOLUTION, refusal


def factorised_overlap(pencil: Pencil, tol: float) -> Factor:
    """Return the factor whose `solve` applies S^-1. Collective.

    An S that is not positive definite is refused, with its extreme eigenvalues.
    """
    resolvent, size = _resolvent(pencil)
    solver = Solver(resolvent, RESOLUTION * size)
    if solver.inertia.negative[0] == 0 and np.isfinite(solver.inertia.growth[0]):
        return Factor(solver, 1.0, pencil.d)
    raise refusal(*overlap_ends(pencil), tol)


def overlap_ends(pencil: Pencil) -> tuple[float, float]:
    """Return the extreme eigenvalues of the scaled S to three digits, by counting. Collective."""
    resolvent, size = _resolvent(pencil)
    finest, ends = RESOLUTION * size / 16, []
    for number in (1, pencil.n):
        low, high = np.arcsinh(np.array([-1.0, 1.01]) * size / finest)
        while high - low > 1e-3:
            points = np.linspace(low, high, LANES + 2)
            counts = resolvent.inertia(finest * (np.sinh(points[1:-1]) + 1e-6j)).negative
            at = int(np.sum(counts < number))
            low, high = points[at : at + 2]
        ends.append(float(finest * np.sinh((low + high) / 2)))
    return ends[0], ends[1]


def _resolvent(pencil: Pencil) -> tuple[Resolvent, float]:
    """Return (S - z)^-1 for the scaled S, and a bound on its eigenvalues."""
    values = pencil.S if pencil.entry_scales is None else pencil.S * pencil.entry_scales
    S = pencil.pattern.with_values(values)
    unit = stored_on(identity(S), S).local.data
    return Resolvent(pencil.orders.plain, values, unit, pencil.workspace, pencil.pulse), norm(S)

"""Entries of G(z) = (z S - H - Sigma)^-1: all those on the pencil's pattern, or a dense block.

The self-energy Sigma is given by its values on the pattern, and need not be Hermitian. It must be
symmetric if H and S are real. Each energy is checked by its residual, and is repeated with pivoting
if that is above `wanted`. The caller judges the residuals that are returned.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parerg.greens.factor import Factor
from parerg.greens.pencil import Attempt, Pencil
from parerg.linalg.patterns import product
from parerg.linalg.selinv.resolvent import Resolvent
from parerg.linalg.selinv.solver import Solver
from parerg.parallel.comm import summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI

COLUMNS = 32  # of G that are solved for at a time, which bounds the memory


class Entries(NamedTuple):
    """The `values` of G, with the energies along the first axis, and what they may be trusted for.

    `residuals` has the largest entry of (z S - H - Sigma) G - 1 that was formed at each energy, and
    `largest` that of G, both for orbitals of about unit norm. They are infinite after a breakdown.
    """

    values: np.ndarray
    residuals: np.ndarray
    largest: np.ndarray


def on_pattern(
    pencil: Pencil, z: np.ndarray, wanted: float, sigma: np.ndarray | None = None
) -> Entries:
    """Return this rank's values on the pattern, for up to `LANES` energies on or above the axis.

    The residuals are those on the diagonal. Collective.
    """
    values = np.zeros((len(z), pencil.pattern.local.nnz), complex)
    residuals, reduced = np.full(len(z), np.inf), _reduced(pencil, sigma)

    def attempt(resolvent: Resolvent, which: np.ndarray, _stable: bool) -> np.ndarray:
        own = None if reduced is None else reduced[which]
        found = resolvent.inverse(pencil.reduced(z[which]), own)
        for j, G, residual in zip(which, found.sums, found.residual_max, strict=True):
            if residual < residuals[j]:
                values[j], residuals[j] = G, residual
        return residuals[which] <= wanted

    with phase("Poles"):
        _until_stable(pencil, z, attempt, reduced, lambda: residuals.max() ** 2 > wanted)
    values /= -pencil.scale.unit
    largest = _largest(pencil.comm, *values)
    if pencil.entry_scales is not None:
        values *= pencil.entry_scales
    return Entries(values, residuals, largest)


def among(
    pencil: Pencil, z: complex, sites: np.ndarray, wanted: float, sigma: np.ndarray | None = None
) -> Entries:
    """Return the block among the orbitals `sites`, on every rank, for one energy on or above the
    axis. The residuals are those of the sites' whole columns. Collective."""
    pattern, comm = pencil.pattern, pencil.comm
    own = pattern.start + np.arange(pattern.local.shape[0])
    held = np.flatnonzero((pattern.start <= sites) & (sites < pattern.start + len(own)))
    d = (np.ones(len(own)) if pencil.d is None else pencil.d)[:, None]
    times = product(pattern.with_values(z * pencil.S - pencil.H - (0 if sigma is None else sigma)))
    reduced = _reduced(pencil, None if sigma is None else sigma[None])
    block, worst = np.zeros((len(sites), len(sites)), complex), np.zeros(2)

    def attempt(resolvent: Resolvent, _which: np.ndarray, stable: bool) -> bool:
        energy = complex(pencil.reduced(np.array(z)))
        solver = Solver(resolvent, energy, None if reduced is None else reduced[0])
        factor = Factor(solver, -1 / pencil.scale.unit, pencil.d)
        worst[:] = 0
        for first in range(0, len(sites), COLUMNS):
            part = slice(first, first + COLUMNS)
            units = (own[:, None] == sites[part]) / d
            with np.errstate(all="ignore"):
                X = factor.solve(units.astype(pencil.dtype))
                worst[:] = np.maximum(worst, _largest(comm, d * (times(X) - units), X / d))
            if not (worst[0] <= wanted or stable):
                return False
            block[held, part] = X[sites[held] - pattern.start]
        return bool(worst[0] <= wanted)

    _until_stable(pencil, np.array([z], complex), attempt, reduced, lambda: worst[0] ** 2 > wanted)
    scales = np.zeros(len(sites))
    scales[held] = d[sites[held] - pattern.start, 0]
    with np.errstate(all="ignore"):
        return Entries((summed(comm, block) * summed(comm, scales))[None], worst[:1], worst[1:])


def _until_stable(
    pencil: Pencil,
    z: np.ndarray,
    attempt: Attempt,
    sigma: np.ndarray | None,
    broke_down: Callable[[], bool],
) -> None:
    """Follow the pencil's policy. If even that breaks down, try the pivots for (1 + i) Sigma.

    Pivots are chosen from the Hermitian part of the matrix. That misses rows which only the
    anti-Hermitian part of Sigma couples, and the factor 1 + i brings this part in.
    """
    pencil.until_stable(z, attempt, sigma=sigma)
    if sigma is not None and broke_down():
        pencil.until_stable(z, attempt, plain=False, last=False, sigma=(1 + 1j) * sigma)


def _largest(comm: MPI.Comm, *arrays: np.ndarray) -> np.ndarray:
    """Return the size of each distributed array's largest entry. NaN counts as infinite."""
    sizes = np.array([abs(array).max(initial=0) for array in arrays])
    sizes[np.isnan(sizes)] = np.inf
    comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
    return sizes


def _reduced(pencil: Pencil, sigma: np.ndarray | None) -> np.ndarray | None:
    """Return the self-energy in the kernels' units."""
    if sigma is None:
        return None
    return sigma * ((1 if pencil.entry_scales is None else pencil.entry_scales) / pencil.scale.unit)

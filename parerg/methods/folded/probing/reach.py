"""How far level 0's density matrix reaches, as a few of its exact columns show."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parerg.linalg.chebyshev.recurrence import Recurrence
from parerg.linalg.graph.clumps import CLUMP
from parerg.linalg.graph.colouring import FAR, LONGEST, SHORTEST, ClumpGraph
from parerg.linalg.rows import Rows
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

SPOTS = 4  # columns that are computed exactly
OFF_GRID = 0.382  # the golden section, which keeps the spots away from a lattice's edges
# Fitted to cubic lattices. It affects the time of a run, and not its accuracy.
PACKING = 2.5  # rows in a ball, for each colour that keeps such balls free of their own colour
FAINT = 0.01  # of the variance that is aimed at: clumps with less weight need no exact distance


def _spots(n: int) -> np.ndarray:
    return ((np.arange(SPOTS) + OFF_GRID) / SPOTS * n).astype(int)


def unit_vectors(H: Rows) -> np.ndarray:
    """Return this rank's rows of the `SPOTS` columns of the identity."""
    return np.equal.outer(H.start + np.arange(H.local.shape[0]), _spots(H.n)).astype(float)


class Reach:
    """This rank's rows of some exact `columns` of a `series` of H, and what they tell.

    Making one is collective, and so are its methods.
    """

    def __init__(
        self, H: Rows, graph: Callable[[], ClumpGraph], steps: Recurrence, series: np.ndarray
    ) -> None:
        self._graph, self.comm, self.units = graph, H.comm, unit_vectors(H)
        self.columns = steps.apply(series, self.units)

    @cached_property
    def graph(self) -> ClumpGraph:
        """The graph of H's clumps, which `errors` does not need. Collective."""
        return self._graph()

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        return [np.bincount(self.graph.clump, abs(column) ** 2) for column in self.columns.T]

    def rows_above(self, threshold: float) -> float:
        """Return the mean number of rows in the clumps where a column's norm passes `threshold`."""
        rows = sum(self.graph.sizes @ (weights > threshold**2) for weights in self._weights)
        return max(self.comm.allreduce(float(rows)) / SPOTS, 1)

    def ball(self, deviation: float) -> tuple[int, float]:
        """Return the radius of a colouring whose entries err by `deviation`, and its colours.

        Of C colours, each has a share 1 / C of the weight T = sum of |rho_ij|^2 beyond the ball.
        With their random signs these entries add up to a variance of T / C.
        """
        graph, found = self.graph, []
        for unit, weights in zip(self.units.T, self._weights, strict=True):
            visible = weights > FAINT * deviation**2 * graph.sizes
            found.append(graph.distances(np.bincount(graph.clump, unit) > 0, visible))
        distance, weights = np.concatenate(found), np.concatenate(self._weights)
        beyond = 1 + self.comm.allreduce(int(distance[distance < FAR].max(initial=0)), op=MPI.MAX)
        shell, sizes = np.minimum(distance, beyond), np.tile(graph.sizes, SPOTS)
        shells = [np.bincount(shell, values, beyond + 1) for values in (sizes, weights)]
        rows, weight = summed(self.comm, np.array(shells, float)) / SPOTS
        inside, outside = np.cumsum(rows)[:-1], np.cumsum(weight[::-1])[::-1][1:]
        enough = PACKING * outside <= deviation**2 * inside
        radius = int(np.argmax(enough)) if enough.any() else beyond - 1
        # A row's wanted entries lie an edge away, and no two rows of a colour may share one.
        radius = max(radius + SHORTEST, 2 * LONGEST)
        return radius, max(inside[min(radius, beyond - 1)] / PACKING, CLUMP)

    def diagonal_variance(self, colours: np.ndarray) -> float:
        """Return the mean over the spots j of the sum of |rho_ij|^2 over other rows of j's colour.

        That is the variance of a probed diagonal entry.
        """
        own = summed(self.comm, colours @ self.units)
        shared = np.equal.outer(colours, own) & (self.units == 0)
        return self.comm.allreduce(float((abs(self.columns[shared]) ** 2).sum())) / SPOTS

    def errors(self, wanted: Rows, rho: np.ndarray, H: np.ndarray) -> tuple[float, float]:
        """Return the largest errors in these columns of an entry of `rho`, and of (rho H)_jj.

        `rho` and `H` are stored like `wanted`.
        """
        entry, energies = 0.0, np.zeros(SPOTS)
        for number, spot in enumerate(_spots(wanted.n)):
            at = np.flatnonzero(wanted.local.indices == spot)
            error = (
                rho[at]
                - self.columns[np.searchsorted(wanted.local.indptr, at, "right") - 1, number]
            )
            entry, energies[number] = (
                max(entry, abs(error).max(initial=0)),
                np.vdot(H[at], error).real,
            )
        return self.comm.allreduce(entry, op=MPI.MAX), float(abs(summed(self.comm, energies)).max())

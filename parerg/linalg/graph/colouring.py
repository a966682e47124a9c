"""Colours the rows of a sparse matrix such that rows of one colour lie far apart in its graph.

Distances are measured between clumps of rows. Their graph is smaller than that of the rows, and
its paths run in more directions, so that its balls are round where those of a lattice are not.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from parerg.linalg.graph.clumps import CLUMP, clumps_of, merged
from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.graph.halo import halo
from parerg.linalg.kernels import call
from parerg.linalg.rows import Rows
from parerg.parallel.comm import offsets, ranges
from parerg.parallel.runtime import MPI

# An edge has the length SHORTEST (c_max / c)^POWER, where c is the sum of |H_ij|^2 between its
# clumps and c_max the largest such sum of either. So clumps that touch at a corner are farther
# apart than those that share a face. LONGEST keeps clumps near that only a stored zero joins.
SHORTEST, LONGEST, POWER = 8, 16, 0.25
FAR = np.iinfo(np.int32).max // 2  # the distance of a clump that no path has reached
LISTED = 1 << 20  # members of balls that the kernel lists in one call


class ClumpGraph:
    """The clumps of H's rows, joined wherever H stores an entry. All methods are collective.

    `clump` has the clump of each of this rank's rows, and `sizes` the rows in each such clump.
    """

    def __init__(self, H: Rows) -> None:
        self.comm, self.clump = H.comm, clumps_of(H)
        self.sizes = np.bincount(self.clump)
        cuts, (rows, columns) = offsets(H.comm.allgather(len(self.sizes))), Ghosts.of_columns(H)
        size = H.comm.allreduce(float(abs(H.local.data).max(initial=0)), op=MPI.MAX) or 1.0
        squares = H.with_values(abs(H.local.data / size) ** 2 + 1e-30).local
        local = merged(squares, self.clump, rows.extended(self.clump + cuts[H.comm.rank])[columns])
        parts, shape = (local.data, local.indices, local.indptr), (len(self.sizes), cuts[-1])
        graph = Rows(sparse.csr_matrix(parts, shape), cuts, H.comm)
        self._ghosts, self._columns = Ghosts.of_columns(graph)
        row, column, coupling = graph.entries()
        strongest = np.maximum.reduceat(coupling * (row != column), local.indptr[:-1])
        at_ends = strongest[row - graph.start], self._ghosts.extended(strongest)[self._columns]
        lengths = SHORTEST * (np.maximum(*at_ends) / coupling) ** POWER
        self.graph = graph.with_values(np.clip(lengths, SHORTEST, LONGEST).round().astype(np.int32))

    def distances(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return each own clump's distance from those that `sources` marks, by Bellman and Ford.

        The search ends one edge past the farthest that `targets` marks. Those beyond are `FAR`.
        """
        local, distance = self.graph.local, np.where(sources, 0, FAR).astype(np.int32)
        for hops in range(1, 2 * self.graph.n + 4):
            offers = self._ghosts.extended(distance).take(self._columns) + local.data
            distance = np.minimum(distance, np.minimum.reduceat(offers, local.indptr[:-1]))
            farthest = self.comm.allreduce(int(distance[targets].max(initial=0)), op=MPI.MAX)
            if max(farthest + SHORTEST, 2 * LONGEST) <= SHORTEST * hops:
                break
        return np.where(distance <= SHORTEST * hops, distance, FAR)

    def colours(self, radius: int) -> np.ndarray:
        """Return for each of this rank's rows the lowest colour that is free within `radius`.

        A rank takes its turn when the earlier ranks near it have had theirs. Their order is
        random, so that few turns suffice however many ranks there are.
        """
        ends, members, ghosts = self._balls(radius)
        colours, most = np.full((ghosts.size, CLUMP), -1, np.int32), np.diff(ends).max(initial=0)
        taken = np.full(CLUMP * (most + 1), -1, np.int32)
        place, waiting = np.random.default_rng(0).random(self.comm.size), True
        earlier = ghosts.owned + np.flatnonzero(place[ghosts.ranks] < place[self.comm.rank])
        while self.comm.allreduce(waiting, op=MPI.LOR):
            if waiting and (colours[earlier, 0] >= 0).all():
                balls = ghosts.owned, ends, members, self.sizes
                call("graph_colour", *balls, CLUMP, colours, len(taken), taken)
                waiting = False
            ghosts.update(colours[None])
        firsts, by_row = CLUMP * np.arange(ghosts.owned), np.empty(len(self.clump), np.int32)
        by_row[np.argsort(self.clump)] = colours.take(ranges(firsts, firsts + self.sizes))
        return by_row

    def _balls(self, radius: int) -> tuple[np.ndarray, np.ndarray, Ghosts]:
        """Return the kernel's lists of the clumps near each own one, and their local numbering."""
        ids, local = halo(self.graph, radius // SHORTEST)
        graph = local.indptr.astype(np.int64), local.indices.astype(np.int32), local.data
        owned = len(self.sizes)
        done, counts, pieces = 0, np.zeros(owned, np.int64), [np.zeros(0, np.int32)]
        while done < owned:
            members = np.empty(len(ids) + LISTED, np.int32)
            where = done, owned, radius, counts, members, len(members)
            if (stop := call("graph_balls", len(ids), *graph, *where)) < 0:
                raise MemoryError
            pieces.append(members[: counts[done:stop].sum()])
            done = stop
        return offsets(counts), np.concatenate(pieces), Ghosts(self.graph, ids[owned:])

"""The order of elimination: end to end along a wire, or nested dissection.

Cuts along the contours of distance (c/dissect.c) suit a lattice, with or without defects, take a
tenth of METIS's time, and are shared among the ranks. METIS suits any graph. The order with the
least predicted time is taken.
"""

from __future__ import annotations

import signal
from dataclasses import replace
from typing import Any

import numpy as np
import pymetis
from scipy.sparse.csgraph import reverse_cuthill_mckee

from parerg.errors import ParergError
from parerg.linalg.rows import Rows
from parerg.linalg.selinv import native
from parerg.linalg.selinv.graph import Graph
from parerg.linalg.selinv.mapping import Loads
from parerg.linalg.selinv.outline import Outline
from parerg.parallel.comm import broadcast, joined
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI

MOST_ROWS = 2**31 - 1  # the kernels number rows in 32 bits
MOST_ENTRIES = int(np.iinfo(pymetis.zero_copy_dtype()).max)  # conda-forge builds it with 32 bits
# Along a wire each row costs the square of the band width. No dissection gains on a thinner one.
THIN = 16
# Dissection costs a few times a separator's cube, and the band n times its square. So the band
# can win only where the sample is this many times longer than wide.
LONG = 8
PIECES_PER_RANK = 4  # of a wire, so that teams of any size get nearly equal shares
METIS_PER_ROW, METIS_PER_ENTRY = 4e-6, 6e-8  # seconds, on the core of outline.py's figures
# METIS is tried if it takes less than this share of a batch, and so some 3% of a run. It cannot
# pay if it takes as many batches as a whole run.
CHEAP_METIS, WHOLE_RUN = 0.2, 7
# Else it is tried on one of so many regions first. Contours do as well there as METIS on a lattice,
# and take 1.1 to 2 times its multiplications in an amorphous sample. The whole sample then gains
# more than the region: so much excess there repays METIS for each batch that it takes.
REGIONS, REPAYING = 16, 0.1


class Ordering:
    """The order of elimination of a pattern, which serves teams of any size.

    Every rank holds all of it: the `graph`, and a few numbers for each row. After pivoting,
    `rotations[i]` is (c, Re s, Im s) for row i, as c/selinv.h defines them.
    """

    def __init__(
        self,
        graph: Graph,
        outline: Outline | None,
        wire: Wire | None = None,
        rotations: np.ndarray | None = None,
    ) -> None:
        self.graph, self.rotations, self._outline, self._wire = graph, rotations, outline, wire
        self._loads: dict[Outline, Loads] = {}

    @classmethod
    def of(cls, pattern: Rows, ranks: int | None = None) -> Ordering:
        """Return the fastest order of a symmetric pattern with a full diagonal. Collective.

        It is chosen for a run on so many `ranks` in all, by default the pattern's.
        """
        if pattern.n > MOST_ROWS:
            raise ParergError(f"method poles takes at most {MOST_ROWS:,} rows")
        if pattern.comm.allreduce(pattern.local.nnz) > MOST_ENTRIES:
            raise ParergError(
                f"method poles takes at most {MOST_ENTRIES:,} entries with this METIS: install "
                "pymetis by pip, whose indices have 64 bits"
            )
        with phase("Symbolic"):
            return cls.fastest(Graph.gathered(pattern), pattern.comm, ranks or pattern.comm.size)

    @classmethod
    def fastest(cls, graph: Graph, comm: MPI.Comm, ranks: int) -> Ordering:
        """As `of`, for a graph that all ranks hold."""
        n = graph.n
        if graph.nonzeros > n * n / 2:
            return cls(graph, Outline.of(graph, Wire(graph, ranks).order))
        # A contour is at most twice as wide as the band, and much quicker to measure.
        copy, old, width = graph.renumbered()
        least_width = width / 2
        wire = Wire(graph, ranks) if least_width <= THIN else None
        if wire and wire.width <= THIN:
            return cls(graph, None, wire)
        best = _by_contours(copy, old, comm)
        del copy
        batches = (METIS_PER_ROW * n + METIS_PER_ENTRY * graph.nonzeros) * ranks / best.seconds
        if batches < WHOLE_RUN:
            best = _improved_by_metis(graph, best, batches, comm)
        if not wire and 1.5 * n * least_width**2 < best.multiplications:
            wire = Wire(graph, ranks)
        return cls(graph, best, wire if wire and LONG * wire.width <= n else None)

    def loads(self, ranks: int) -> Loads:
        """Return the fronts for a team of so many ranks, with their predicted times."""
        outlines = [
            found for found in (self._wire and self._wire.cut(ranks), self._outline) if found
        ]
        best = min(outlines, key=lambda outline: outline.seconds)
        if best not in self._loads:
            self._loads[best] = Loads(best)
        return self._loads[best]

    def serves(self, pattern: Rows) -> bool:
        """Return whether it is an ordering of that pattern, however divided. Collective."""
        local, graph = pattern.local, self.graph
        same = pattern.n == graph.n
        if same:
            indptr = graph.indptr[pattern.start :][: len(local.indptr)]
            same = np.array_equal(indptr - indptr[0], local.indptr) and np.array_equal(
                graph.indices[indptr[0] : indptr[-1]], local.indices
            )
        return pattern.comm.allreduce(bool(same), op=MPI.LAND)


class Wire:
    """The reverse Cuthill-McKee `order`, and the root mean square `width` of its band."""

    def __init__(self, graph: Graph, ranks: int) -> None:
        self._graph, self._ranks, self._outlines = graph, ranks, dict[int, Outline]()
        self.order = reverse_cuthill_mckee(graph.matrix(), symmetric_mode=True).astype(np.int32)
        self.width = float(np.sqrt(np.mean(np.square(self._reach(np.minimum), dtype=float))))

    def _reach(self, extreme: Any) -> np.ndarray:
        """Return how far along the order each row's first or last neighbour lies from it."""
        graph, position = self._graph, np.empty_like(self.order)
        position[self.order] = np.arange(graph.n, dtype=np.int32)
        return (extreme.reduceat(position[graph.indices], graph.indptr[:-1]) - position)[self.order]

    def cut(self, team: int) -> Outline:
        """Return the fronts for a team of that size. Two ranks start at the two ends. More need
        pieces between cuts, which take several times the work."""
        room = int(self._graph.n / (LONG * max(self.width, 1)))
        pieces = team if team <= 2 else max(min(PIECES_PER_RANK * self._ranks, room), 2)
        if pieces not in self._outlines:
            order = self.order if pieces == 1 else self._in_pieces(pieces)
            self._outlines[pieces] = Outline.of(self._graph, order)
        return self._outlines[pieces]

    def _in_pieces(self, pieces: int) -> np.ndarray:
        """Return the order that takes the pieces first, and then the cross sections between them.

        The last piece is taken backward, so that both ends move inward and carry no boundary along.
        The cross sections come in the order of a binary tree.
        """
        along = np.arange(self._graph.n)
        piece = along * pieces // len(along)
        in_section = piece[along + self._reach(np.maximum)] > piece
        height = np.where(in_section, (piece + 1) & -(piece + 1), 0)
        last = np.searchsorted(piece, pieces - 1)
        along[last:] = along[last:][::-1]
        return self.order[along[np.argsort(height, kind="stable")]]


def _by_contours(graph: Graph, old: np.ndarray, comm: MPI.Comm) -> Outline:
    """Return the dissection along contours of a renumbered graph, in its `old` numbers.

    Each rank cuts its own part. Collective.
    """
    (order, room), role = np.empty((2, graph.n), np.int32), np.zeros(graph.n, np.uint8)
    structure = native.Graph(graph.n, 0, graph.indptr, graph.indices, order, room)
    if native.call("dissect", structure, comm.rank, comm.size, role) == native.OUT_OF_MEMORY:
        raise MemoryError
    at = np.flatnonzero(role == native.IN_TOP)
    between = joined(comm, np.column_stack([at, order[at]]))
    between = between[np.argsort(between[:, 0]), 1]
    found = Outline.together(comm, graph, order[role == native.IN_DOMAIN], between)
    return replace(found, order=old[found.order])


def _improved_by_metis(graph: Graph, ours: Outline, batches: float, comm: MPI.Comm) -> Outline:
    """Return the better of `ours` and METIS's outline, which takes the time of so many `batches`
    and is made only if that is likely to pay. Rank 0 runs METIS. Collective."""
    order = None
    if comm.rank == 0 and (
        batches < CHEAP_METIS or _excess_in_a_region(graph, ours.order) > REPAYING * batches
    ):
        order = _by_metis(graph)
    if comm.bcast(order is None):
        return ours
    order = np.empty(graph.n, np.int32) if order is None else order
    broadcast(comm, order)
    return min(ours, Outline.of(graph, order), key=lambda outline: outline.seconds)


def _excess_in_a_region(graph: Graph, dissected: np.ndarray) -> float:
    """Return the relative excess of our multiplications over METIS's, in a part of the sample.

    The first rows of a dissected order make up a region, and are a dissection of it.
    """
    rows = dissected[: len(dissected) // REGIONS + 1]
    region = Graph.of(graph.matrix()[rows][:, rows])
    if (order := _by_metis(region)) is None:
        return 0.0
    ours, theirs = (Outline.of(region, o) for o in (np.arange(len(rows)), order))
    return ours.multiplications / theirs.multiplications - 1


def _by_metis(graph: Graph) -> np.ndarray | None:
    """Return METIS's order, or None if the program was asked to end meanwhile.

    Karypis and Kumar, SIAM J. Sci. Comput. 20, 359 (1998).
    """
    n, kind = graph.n, pymetis.zero_copy_dtype()
    off_diagonal = graph.indices != np.repeat(np.arange(n, dtype=np.int32), np.diff(graph.indptr))
    starts = graph.indptr.astype(kind) - np.arange(n + 1, dtype=kind)
    adjacency = pymetis.CSRAdjacency(starts, graph.indices[off_diagonal].astype(kind))
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        return np.array(pymetis.nested_dissection(adjacency)[0], np.int32)
    except RuntimeError:
        # METIS handles SIGABRT, which it raises for lack of memory, and SIGTERM. It jumps out of
        # its handler, which leaves the signal blocked, and so tells which one it was.
        if signal.SIGABRT in signal.pthread_sigmask(signal.SIG_SETMASK, blocked) - blocked:
            raise MemoryError from None
    signal.raise_signal(signal.SIGTERM)  # for the program's own handler
    return None

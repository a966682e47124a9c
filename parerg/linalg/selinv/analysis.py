"""All that follows from the pattern alone: the order, the tree, and each rank's share.

Rank 0 gathers the graph, though no value of H, and sends every rank its share.
"""

from __future__ import annotations

import pickle
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.errors import ParergError
from parerg.linalg.rows import Rows
from parerg.linalg.selinv import native
from parerg.linalg.selinv.mapping import deal
from parerg.linalg.selinv.ordering import MOST_ENTRIES, fastest_outline
from parerg.linalg.selinv.share import Layout, Share
from parerg.linalg.selinv.tree import Outline, Tree, multiplications
from parerg.parallel.comm import Lookup, alltoall, gathered, offsets
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI

MOST_ROWS = 2**31 - 1  # the kernels number rows in 32 bits


@dataclass(frozen=True)
class Pivots:
    """An order of elimination with 2 x 2 pivots, on rank 0.

    `rotations[i]` is (c, Re s, Im s) for the matrix row i, as c/selinv.h defines them.
    """

    order: np.ndarray
    rotations: np.ndarray


@dataclass(frozen=True)
class Work:
    """For a pattern of so many `rows` and `nonzeros`: one factor's stored `entries`, and its
    `multiplications` with selected inversion. `seconds` is the predicted time of a batch of
    energies on all ranks, of which `lane_share` is spent in fronts that cost as much for one energy
    as for the batch.
    """

    rows: int
    nonzeros: int
    entries: int
    multiplications: float
    seconds: float
    lane_share: float


class Analysis:
    """The plan of elimination for a symmetric pattern with a full diagonal. Collective.

    `sides` is 1 for real matrices and 2 for complex ones.
    """

    def __init__(self, pattern: Rows, sides: int, pivots: Pivots | None = None) -> None:
        if pattern.n > MOST_ROWS:
            raise ParergError(f"method poles takes at most {MOST_ROWS:,} rows")
        if pattern.comm.allreduce(pattern.local.nnz) > MOST_ENTRIES:
            raise ParergError(
                f"method poles takes at most {MOST_ENTRIES:,} entries with this METIS: install "
                "pymetis by pip, whose indices have 64 bits"
            )
        self.pattern, self.sides, self.comm = pattern, sides, pattern.comm
        with phase("Symbolic"):
            self.share, self.work, rotations = _shares(pattern, sides, pivots)
            self.layout = Layout(self.share, sides)
            if rotations is not None:
                self.layout.fronts.rotations = rotations
            tree, entry_cuts = self.share.tree, offsets(self.comm.allgather(pattern.local.nnz))
            self.sources = Lookup(self.comm, entry_cuts, tree.source)
            self._strict = np.flatnonzero(tree.source != tree.image)
            self._images = Lookup(self.comm, entry_cuts, tree.image[self._strict])

    def serves(self, pattern: Rows, sides: int) -> bool:
        """Whether it is the analysis of that pattern too, on the same ranks. Collective."""
        ours, theirs = self.pattern.local, pattern.local
        same = (
            sides == self.sides
            and pattern.comm == self.comm
            and np.array_equal(pattern.cuts, self.pattern.cuts)
            and np.array_equal(ours.indptr, theirs.indptr)
            and np.array_equal(ours.indices, theirs.indices)
        )
        return pattern.comm.allreduce(bool(same), op=MPI.LAND)

    def at_entries(self, values: np.ndarray) -> np.ndarray:
        """Return A_ij and A_ji, along a new axis 1, at the entries (i, j) of this rank's fronts.

        `values` has those of A on the pattern along its axis 0. Collective.
        """
        both = np.stack([self.sources(values)] * 2, axis=1)
        both[self._strict, 1] = self._images(values)
        return both

    def on_pattern(self, sides: np.ndarray) -> np.ndarray:
        """Return the values on the pattern from those at the fronts' entries. Collective.

        It reverses `at_entries`. Axis 1 of a symmetric matrix may have length 1.
        """
        values = np.zeros((self.pattern.local.nnz, *sides.shape[2:]), sides.dtype)
        self._add(values, sides[:, 0], sides[self._strict, -1])
        return values

    def is_symmetric(self, values: np.ndarray) -> bool:
        """Whether the matrices with these values on the pattern, along the last axis, equal their
        transposes. Collective."""
        both = self.at_entries(values.T)
        return self.comm.allreduce(np.array_equal(both[:, 0], both[:, 1]), op=MPI.LAND)

    def hermitian(self, lower: np.ndarray) -> np.ndarray:
        """The values on the pattern, from all ranks' terms at their fronts' entries. Collective."""
        values = np.zeros(self.pattern.local.nnz, lower.dtype)
        self._add(values, lower, lower[self._strict].conj())
        return values

    def _add(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        parts = values.itemsize // 8 * int(np.prod(values.shape[1:]))
        for lookup, terms in ((self.sources, lower), (self._images, upper)):
            places, arrived = lookup.delivered(terms)
            native.call(
                "scatter", len(places), parts, places, np.ascontiguousarray(arrived), values
            )


def _shares(
    pattern: Rows, sides: int, pivots: Pivots | None
) -> tuple[Share, Work, np.ndarray | None]:
    """This rank's share, the whole work, and the rotations of the share's rows."""
    comm = pattern.comm
    counts = gathered(comm, np.diff(pattern.local.indptr))
    columns = gathered(comm, pattern.local.indices.astype(np.int32, copy=False))
    if comm.rank > 0:
        for _ in range(1, comm.size):
            parcel = alltoall(comm, np.zeros(0, np.uint8), np.zeros(comm.size, int))
            if len(parcel):
                own = pickle.loads(parcel.data)
        return own
    parts = np.ones(len(columns), np.int8), columns, offsets(counts)
    graph = sparse.csr_matrix(parts, shape=(pattern.n, pattern.n))
    if pivots is None:
        outline = fastest_outline(graph, comm.size)
    else:
        outline = Outline.of(graph, pivots.order, pivots.rotations[:, 1:].any(axis=1))
    tree = Tree.of(graph, outline)
    nonzeros = graph.nnz
    del graph, parts, columns
    mapping = deal(tree, comm.size)
    work = Work(
        pattern.n,
        nonzeros,
        sides * int(tree.size.astype(np.int64) @ tree.pivots),
        sides * float(multiplications(tree.pivots, tree.size).sum()),
        sides * mapping.seconds,
        mapping.lane_share,
    )

    def share_of(rank: int) -> tuple[Share, Work, np.ndarray | None]:
        share = Share.of(tree, mapping, rank)
        return share, work, None if pivots is None else pivots.rotations[share.tree.labels]

    for rank in range(1, comm.size):  # One at a time, so that rank 0 never holds them all.
        parcel = np.frombuffer(pickle.dumps(share_of(rank), protocol=5), np.uint8)
        alltoall(comm, parcel, len(parcel) * (np.arange(comm.size) == rank))
    return share_of(0)

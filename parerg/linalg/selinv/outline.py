"""The tree of fronts that an order of elimination gives: their sizes, but not yet their rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from parerg.linalg.selinv import native
from parerg.linalg.selinv.graph import NO_ROWS, Graph
from parerg.parallel.comm import joined, offsets, ranges
from parerg.parallel.runtime import MPI

# Up to this many rows a front is faster in vector lanes than one energy at a time.
SMALL_FRONT = 128
# Every rank analyses the rows between the domains. With more than this share of the entries in
# them, it is faster for every rank to analyse all rows.
MOST_BETWEEN = 0.25

# Each kernel's seconds for one batch of energies, up and down, on a core whose zgemm reaches
# 45 Gflop/s: for a multiplication, for an entry of the front, and for the front itself.
SECONDS = {
    "lanes": (1.0e-9, 4e-9, 4e-7),
    "lanes_avx512": (0.6e-9, 4e-9, 3e-7),
    "blas": (0.85e-9, 2.5e-8, 2e-6),
    "packed": (0.4e-9, 1.4e-8, 2e-6),
}


@dataclass(frozen=True, eq=False)
class Outline:
    """The fronts, each after its whole subtree. Row `order[k]` is eliminated k-th.

    Front f has the pivots `order[first[f] : first[f + 1]]`, and `size[f]` rows with its boundary.
    The `parent` of a root is -1.
    """

    order: np.ndarray
    first: np.ndarray
    size: np.ndarray
    parent: np.ndarray

    @classmethod
    def of(
        cls,
        graph: Graph,
        order: np.ndarray,
        bonds: np.ndarray | None = None,
        halo: np.ndarray = NO_ROWS,
    ) -> Outline:
        """Return the fronts that eliminate the rows in `order`, and leave those of the `halo`.

        `bonds` has, for each row of the graph, 0 or one of `native.TO_NEXT` and `native.APART`.
        """
        n, order = len(order), order.astype(np.int32)
        parent, counts, first = np.empty((3, n + 1), np.int32)
        work = np.empty(3 * n + len(halo), np.int32)
        native.call("columns", graph.ordered(order, halo), parent, counts, work)
        flags = np.zeros(n, np.uint8) if bonds is None else bonds[order].astype(np.uint8)
        fronts = native.call("join", n, parent, counts, flags, SMALL_FRONT, first)
        first = first[: fronts + 1].copy()
        pivots, last = np.diff(first), first[1:] - 1
        front_of = np.append(np.repeat(np.arange(fronts, dtype=np.int32), pivots), np.int32(-1))
        return cls(order, first, pivots + counts[last] - 1, front_of[parent[last]])

    @classmethod
    def together(
        cls,
        comm: MPI.Comm,
        graph: Graph,
        domain: np.ndarray,
        between: np.ndarray,
        bonds: np.ndarray | None = None,
    ) -> Outline:
        """Return the fronts that eliminate each rank's `domain`, and then the rows `between` them.

        No two domains may be coupled. Each rank analyses its own, and all get the whole outline.
        Collective.
        """
        entries = (graph.indptr[between + 1] - graph.indptr[between]).sum()
        if comm.size == 1 or entries > MOST_BETWEEN * graph.nonzeros:
            return cls.of(graph, np.concatenate([joined(comm, domain), between]), bonds)
        own = cls.of(graph, domain, bonds, between)
        roots = np.flatnonzero(own.parent < 0)
        touched = np.empty((own.size - own.pivots)[roots].sum(), np.int32)
        ends, seen = own.first[roots + 1], np.zeros(len(between), np.int32)
        native.call("touched", graph.ordered(own.order, between), len(roots), ends, seen, touched)
        to_parent = (own.parent - np.arange(len(own.size), dtype=np.int32)) * (own.parent >= 0)
        fronts = np.column_stack([own.pivots, own.size, to_parent])
        order, fronts, touched = (joined(comm, part) for part in (own.order, fronts, touched))
        return _grafted(graph, order, fronts, touched, between, bonds)

    @cached_property
    def pivots(self) -> np.ndarray:
        """The number of each front's pivots."""
        return np.diff(self.first)

    def subtrees(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each front, the first front of its subtree and the largest size there."""
        first, largest = np.empty((2, len(self.size)), np.int32)
        native.call("subtrees", len(self.size), self.parent, self.size, first, largest)
        return first, largest

    @cached_property
    def entries(self) -> int:
        """The numbers that the factor stores, for one energy and a real H."""
        return int(self.size.astype(np.int64) @ self.pivots)

    @cached_property
    def multiplications(self) -> float:
        """The complex multiplications of all fronts, for one energy and a real H."""
        return float(multiplications(self.pivots, self.size).sum())

    @cached_property
    def seconds(self) -> float:
        """The predicted time of a batch on one rank, with a real H."""
        return float(seconds(self.pivots, self.size, self.size <= SMALL_FRONT).sum())


def _grafted(
    graph: Graph,
    order: np.ndarray,
    fronts: np.ndarray,
    touched: np.ndarray,
    between: np.ndarray,
    bonds: np.ndarray | None,
) -> Outline:
    """Return the outline of the rows `between` the domains, with the domains' trees below it.

    `fronts` has the pivots, the size and the distance to the parent of each front in the domains.
    Eliminating a tree couples all the rows that it has `touched`, as a single row would that is
    coupled to them. So one such row stands in for each tree, and is then replaced by it.
    """
    pivots, size, to_parent = fronts.T
    roots, first = np.flatnonzero(to_parent == 0), offsets(pivots)
    trees, starts = len(roots), np.append(0, roots + 1)
    parts = np.ones(len(touched), np.int8), touched, offsets(size[roots] - pivots[roots])
    coupling = sparse.csr_matrix(parts, shape=(trees, len(between)))
    among = graph.matrix()[between][:, between]
    blocks = [[sparse.identity(trees, np.int8), coupling], [coupling.T, among]]
    flags = np.zeros(len(between), np.uint8) if bonds is None else bonds[between]
    flags = np.append(np.full(trees, native.APART), flags)
    top = Outline.of(Graph.of(sparse.bmat(blocks, "csr")), np.arange(len(flags)), flags)

    row = top.order[top.first[:-1]]
    is_tree, tree = row < trees, np.minimum(row, trees - 1)
    beyond = len(size) + np.arange(len(row))  # The top's fronts are listed after the domains'.
    low, high = np.where(is_tree, [starts[tree], starts[tree + 1]], [beyond, beyond + 1])
    taken, last = ranges(low, high), np.cumsum(high - low) - 1
    parent = np.arange(len(taken)) + np.append(to_parent, 0 * row)[taken]
    parent[last] = np.append(last, -1)[top.parent]
    rows = np.append(order, np.append(roots, between)[top.order].astype(np.int32))
    first = np.append(first[:-1], len(order) + top.first)
    return Outline(
        rows[ranges(first[low], first[high])],
        offsets(np.append(pivots, top.pivots)[taken]).astype(np.int32),
        np.append(size, top.size)[taken],
        parent.astype(np.int32),
    )


def multiplications(pivots: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the complex multiplications that each front takes, for one energy and a real H.

    Elimination takes (m^3 - q^3) / 6, with q = m - p, and selected inversion twice that.
    """
    m = size.astype(float)
    q = m - pivots
    return (m * m * m - q * q * q) / 2


def seconds(pivots: np.ndarray, size: np.ndarray, in_lanes: np.ndarray) -> np.ndarray:
    """Return the predicted time of each front for one batch, with a real H."""
    work, area = multiplications(pivots, size), np.square(size, dtype=float)
    (a, b, c), (d, e, f) = (SECONDS[kernel] for kernel in native.fastest())
    found, large = a * work + b * area + c, np.flatnonzero(~in_lanes)
    found[large] = d * work[large] + e * area[large] + f
    return found

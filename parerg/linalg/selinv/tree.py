"""The tree of fronts that an order of elimination gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.selinv import native
from parerg.parallel.comm import offsets

# Up to this many rows a front is faster in vector lanes than one energy at a time.
SMALL_FRONT = 128

# Each kernel's seconds for one batch of energies, up and down, on a core whose zgemm reaches
# 45 Gflop/s: for a multiplication, for an entry of the front, and for the front itself.
SECONDS = {
    "lanes": (1.0e-9, 4e-9, 4e-7),
    "lanes_avx512": (0.6e-9, 4e-9, 3e-7),
    "blas": (0.85e-9, 2.5e-8, 2e-6),
    "packed": (0.4e-9, 1.4e-8, 2e-6),
}


@dataclass(frozen=True)
class Outline:
    """The fronts' sizes, children before parents. Row `order[k]` is eliminated k-th."""

    order: np.ndarray
    first: np.ndarray
    size: np.ndarray
    parent: np.ndarray

    @classmethod
    def of(
        cls, graph: sparse.csr_matrix, order: np.ndarray, paired: np.ndarray | None = None
    ) -> Outline:
        """`paired` marks the rows that must share a front with the next in `order`."""
        n, order = len(order), order.astype(np.int32)
        parent, counts, first = np.empty((3, n + 1), np.int32)
        native.call(
            "columns", ordered_graph(graph, order), parent, counts, np.empty(3 * n, np.int32)
        )
        flags = np.zeros(n, np.uint8) if paired is None else paired[order].astype(np.uint8)
        fronts = native.call("join", n, parent, counts, flags, SMALL_FRONT, first)
        first = first[: fronts + 1]
        last = first[1:] - 1
        front_of = np.append(_front_of(first), np.int32(-1))
        return cls(order, first, np.diff(first) + counts[last] - 1, front_of[parent[last]])

    def multiplications(self) -> float:
        """Those of one energy."""
        return float(multiplications(np.diff(self.first), self.size).sum())

    def seconds(self) -> float:
        """The predicted time of a batch."""
        return float(seconds(np.diff(self.first), self.size, self.size <= SMALL_FRONT).sum())


def _front_of(first: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))


def ordered_graph(graph: sparse.csr_matrix, order: np.ndarray) -> native.Graph:
    """The C structure, in which row `order[k]` is eliminated k-th."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    return native.Graph(len(order), indptr, indices, order, position)


def multiplications(pivots: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The complex multiplications of each front, for one energy and a real H.

    Elimination takes (m^3 - q^3) / 6, with q = m - p, and selected inversion twice that.
    """
    m = size.astype(float)
    q = m - pivots
    return (m * m * m - q * q * q) / 2


def seconds(pivots: np.ndarray, size: np.ndarray, in_lanes: np.ndarray) -> np.ndarray:
    """The predicted time of each front for one batch, with a real H."""
    work, area = multiplications(pivots, size), np.square(size, dtype=float)
    small, large = (a * work + b * area + c for a, b, c in (SECONDS[k] for k in native.fastest()))
    return np.where(in_lanes, small, large)


@dataclass(frozen=True)
class Tree:
    """Fronts as c/selinv.h describes them, and how they map to the matrix.

    `labels` has the matrix row of each of `rows`' numbers. For each entry, `source` is its place
    among all stored entries of the pattern, and `image` that of its mirror image.
    """

    pivots: np.ndarray
    size: np.ndarray
    parent: np.ndarray
    row_start: np.ndarray
    rows: np.ndarray
    place: np.ndarray
    entry_start: np.ndarray
    entry_row: np.ndarray
    entry_column: np.ndarray
    labels: np.ndarray
    source: np.ndarray
    image: np.ndarray

    @classmethod
    def of(cls, graph: sparse.csr_matrix, outline: Outline) -> Tree:
        """The whole tree."""
        count, front_of = len(outline.size), _front_of(outline.first)
        ordered = ordered_graph(graph, outline.order)
        entries = np.zeros(count, np.int64)
        native.call("count_entries", ordered, front_of, entries)
        row_start, entry_start = offsets(outline.size), offsets(entries)
        rows, place = np.empty((2, row_start[-1]), np.int32)
        entry_row, entry_column = np.empty((2, entry_start[-1]), np.int32)
        source, image = np.empty((2, entry_start[-1]), np.int64)
        shape = np.diff(outline.first), outline.size, outline.parent
        structure = row_start, rows, place, entry_start, entry_row, entry_column
        tree = cls(*shape, *structure, outline.order, source, image)
        arguments = ordered, front_of, outline.first, count, tree.for_kernels(), source, image
        if native.call("structure", *arguments) == native.OUT_OF_MEMORY:
            raise MemoryError
        return tree

    def for_kernels(self) -> native.Fronts:
        """The C structure, without the places in memory."""
        child, sibling = np.empty((2, len(self.size)), np.int32)
        fronts = native.Fronts(
            pivots=self.pivots,
            size=self.size,
            parent=self.parent,
            child=child,
            sibling=sibling,
            row_start=self.row_start,
            rows=self.rows,
            place=self.place,
            entry_start=self.entry_start,
            entry_row=self.entry_row,
            entry_column=self.entry_column,
        )
        native.call("link", fronts, len(self.size))
        return fronts

    def subtrees(self) -> tuple[np.ndarray, np.ndarray]:
        """For each front, the first front of its subtree, and the largest size there."""
        first, largest = np.empty((2, len(self.size)), np.int32)
        native.call("subtrees", self.for_kernels(), len(self.size), first, largest)
        return first, largest

    def pivot_rows(self, fronts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of each front's pivots, and their end."""
        first = self.rows[self.row_start[fronts]].astype(np.int64)
        return first, first + self.pivots[fronts]

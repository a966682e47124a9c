"""The rows of one rank's fronts, and the entries of the matrix that belong to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.graph import Graph
from parerg.linalg.selinv.share import Share
from parerg.parallel.comm import offsets, ranges


@dataclass(frozen=True)
class Tree:
    """How a share's fronts map to the matrix. c/selinv.h describes `row_start` and `place`.

    `labels` has the matrix row of each of the rank's rows. For each entry of the fronts, `source`
    is its place among all stored entries of the pattern, and `image` that of its mirror image.
    """

    row_start: np.ndarray
    place: np.ndarray
    labels: np.ndarray
    source: np.ndarray
    image: np.ndarray

    @classmethod
    def of(cls, graph: Graph, share: Share, fronts: native.Fronts) -> Tree:
        """Return a share's tree, and enter its rows and entries in the kernels' `fronts`.

        It needs no messages, and reads only the rank's own rows of the graph.
        """
        loads, outline = share.mapping.loads, share.mapping.loads.outline
        first, count = outline.first[share.numbers], len(share.numbers)
        covered, others = first.copy(), np.flatnonzero(share.row < 0)
        covered[others] = outline.first[loads.first[share.numbers[others]]]
        labels = outline.order
        if len(share.groups) > 1:
            starts = first[share.pivoted]
            labels = labels[ranges(starts, starts + share.pivots[share.pivoted])]
        wanted = share.owned({1, share.wave}).view(np.uint8)
        next_entry, entry_start = np.empty(share.rows, np.int64), np.empty(count + 1, np.int64)
        part = native.Part(count, first, covered, share.row, labels, wanted, next_entry)
        ordered, fronts.entry_start = graph.ordered(outline.order), entry_start
        native.call("count_entries", ordered, fronts, part)

        fronts.row_start = row_start = offsets(share.size)
        fronts.rows, fronts.place = _, place = np.empty((2, row_start[-1]), np.int32)
        fronts.entry_row, fronts.entry_column = np.empty((2, entry_start[-1]), np.int32)
        source, image = np.empty((2, entry_start[-1]), np.int64)
        if native.call("structure", ordered, fronts, part, source, image) == native.OUT_OF_MEMORY:
            raise MemoryError
        return cls(row_start, place, labels, source, image)

"""Rows of a Chebyshev series of a sparse matrix, each panel computed inside its light cone.

A rank fetches once the rows that its cones can reach, and then needs no messages.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from parerg.linalg.blocks import Tiling
from parerg.linalg.chebyshev import stencil
from parerg.linalg.graph.halo import halo
from parerg.linalg.kernels import LANES, Record, call
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiles
from parerg.parallel.allocation import sparing

FAINT = 0.02  # a cone stops growing where its edge is this far below the drop threshold


class Cones:
    """A `stencil.doubled` matrix with its halo. Tiles have at most 16 rows."""

    def __init__(self, tiling: Tiling, parts: int, ids: np.ndarray, local: sparse.csr_matrix):
        self.tiling, self.parts = tiling, parts
        self._matrix = stencil.record(local.indptr, local.indices, local.data)
        self._tile = tiling.tile_of(ids // parts).astype(np.int32)
        self._place = (ids - parts * tiling.starts[self._tile]).astype(np.int32)
        rows = len(ids)
        # Only the pages that the largest cone touches become real memory.
        self._work = Record(
            *(np.full(rows, -1, np.int32), sparing(rows, np.int32), sparing(local.nnz, np.int32)),
            *(sparing(rows + 1, np.int64), sparing(local.nnz)),
            *(sparing(rows * LANES) for _ in range(3)),
            *(0, 0),
        )
        self._row_size = 64 * LANES

    @classmethod
    def within(cls, doubled: Rows, tiling: Tiling, order: int, limit: float) -> Cones | None:
        """Cones for series up to `order`, or None if a rank would need `limit` foreign rows."""
        parts = doubled.n // tiling.dim
        found = halo(doubled, max(order, 1), parts * limit)
        enough = found.closed or found.depth >= order
        return cls(tiling, parts, found.ids, found.matrix) if enough else None

    def rows(self, span: range, series: np.ndarray, drop: float) -> tuple[Tiles, np.ndarray]:
        """The series' tile rows `span`, and their share of the trace of each T_k."""
        tiling, parts, moments = self.tiling, self.parts, np.zeros(len(series))
        weight, position, found = tiling.scratch
        layout = Record(
            *(parts, len(series) - 1, series, float(drop), FAINT * drop, self._tile, self._place),
            *(
                tiling.sizes,
                position,
                found,
                np.empty_like(weight),
                moments,
                np.empty_like(moments),
            ),
        )
        counts, totals = np.empty(len(span), np.int64), np.zeros(2, np.int64)
        row, indices, values = span.start, [found[:0]], [np.zeros(0)]
        while row < span.stop:
            room = (span.stop - row) * self._row_size
            first = parts * tiling.height(range(tiling.mine.start, row))
            out = counts[row - span.start :], np.empty(room, np.int64), np.empty(room)
            where = first, tiling.sizes[row:], span.stop - row
            done = call("cone_rows", self._matrix, self._work, layout, *where, *out, room, totals)
            indices.append(out[1][: out[0][:done].sum()])
            values.append(out[2][: totals[0]])
            stencil.log_entries(int(totals[1]))
            row += done
            self._row_size *= 1 if row == span.stop else 2
        data = values[-1] if len(values) == 2 else np.concatenate(values)
        entries = data.view(complex if parts == 2 else float)
        tiles = counts, np.concatenate(indices), entries
        return Tiles.from_tiles(tiling, tiling, span, *tiles), moments

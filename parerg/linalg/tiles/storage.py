"""How a rank stores its rows of tiles, for Python and for the kernels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parerg.linalg.blocks import Tiling
from parerg.linalg.kernels import Record, call

SMALL_TILE = 8  # rows and columns: the kernel multiplies tiles up to this size without BLAS


@dataclass(frozen=True, eq=False)
class TileRows:
    """The tile rows `span`. `indptr` and `indices` are their CSR pattern, with ascending columns.

    Tile t is stored by columns at `data[offsets[t]:offsets[t + 1]]`, and `norms[t]` is its
    Frobenius norm.
    """

    rows: Tiling
    columns: Tiling
    span: range
    indptr: np.ndarray
    indices: np.ndarray
    offsets: np.ndarray
    data: np.ndarray
    norms: np.ndarray

    @property
    def parts(self) -> int:
        """The real numbers in an entry."""
        return self.data.itemsize // 8

    @property
    def counts(self) -> np.ndarray:
        """The number of tiles in each row."""
        return np.diff(self.indptr)

    @property
    def row_indices(self) -> np.ndarray:
        """The tile row of each tile."""
        return np.repeat(np.arange(self.span.start, self.span.stop), self.counts)

    @cached_property
    def record(self) -> Record:
        """The matrix as the kernels take it."""
        arrays = self.indptr, self.indices, self.offsets, self.data, self.norms
        return Record(self.span.start, len(self.span), None, *arrays, None)

    @cached_property
    def as_right_factor(self) -> Record:
        """The `record`, with the `ranking` of its tiles."""
        arrays = self.indptr, self.indices, self.offsets, self.data, self.norms
        return Record(self.span.start, len(self.span), None, *arrays, self.ranking(*arrays[::4]))

    def ranking(self, indptr: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        """Return the tiles of some rows by falling `sizes` in each row, if all tiles are small.

        Most pairs of small tiles have a negligible product, and this order avoids looking at them.
        """
        if max(self.rows.largest, self.columns.largest) > SMALL_TILE or self.parts == 2:
            return None
        order = np.empty(len(sizes), np.int64)
        call("tiles_rank", len(indptr) - 1, indptr, sizes, order)
        return order


def norms(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the norm of each piece of `data`."""
    result = np.empty(len(starts) - 1)
    call("tiles_norms", data, starts, len(result), data.itemsize // 8, result)
    return result

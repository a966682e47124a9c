"""The block matrices of the tuned engines: dense tiles, whose products are our own kernel's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling
from parerg.linalg.kernels import Record, call
from parerg.linalg.tiles import exchange, product
from parerg.linalg.tiles.product import norms
from parerg.parallel.comm import offsets, owners, ranges
from parerg.parallel.runtime import MPI, PETSc

PIECE_BYTES, MOST_PIECES = 64 << 20, 4  # in which a large adjoint is made


@dataclass(frozen=True, eq=False)
class Tiles(BlockMatrix):
    """`indptr` and `indices` are a CSR pattern of tiles with ascending columns.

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

    @classmethod
    def from_tiles(
        cls,
        rows: Tiling,
        columns: Tiling,
        span: range,
        counts: np.ndarray,
        indices: np.ndarray,
        data: np.ndarray,
    ) -> Self:
        indices = np.ascontiguousarray(indices, np.int64)
        starts = offsets(
            np.repeat(rows.sizes[span.start : span.stop], counts) * columns.sizes[indices]
        )
        data = np.ascontiguousarray(data)
        return cls(rows, columns, span, offsets(counts), indices, starts, data, norms(data, starts))

    @classmethod
    def from_csr(cls, rows: Tiling, columns: Tiling, span: range, csr: sparse.csr_matrix) -> Self:
        keys, row, column = _keys(rows, columns, span, csr)
        found, tile = np.unique(keys, return_inverse=True)
        within, indices = np.divmod(found, len(columns.sizes))
        heights = rows.sizes[span.start + within]
        starts = offsets(heights * columns.sizes[indices])
        data = np.zeros(starts[-1], csr.dtype)
        data[starts[tile] + column * heights[tile] + row] = csr.data
        return cls.from_tiles(
            rows, columns, span, np.bincount(within, minlength=len(span)), indices, data
        )

    @classmethod
    def identity(cls, tiling: Tiling, span: range, dtype: np.dtype) -> Self:
        sizes = tiling.sizes[span.start : span.stop]
        starts = offsets(sizes**2)
        data = np.zeros(starts[-1], dtype)
        within = np.arange(sizes.sum()) - np.repeat(offsets(sizes)[:-1], sizes)
        data[np.repeat(starts[:-1], sizes) + within * np.repeat(sizes + 1, sizes)] = 1
        indptr, indices = np.arange(len(span) + 1), np.arange(span.start, span.stop)
        return cls(tiling, tiling, span, indptr, indices, starts, data, np.sqrt(sizes))

    @classmethod
    def combination(cls, terms: Sequence[tuple[float, Self]], drop: float) -> Self:
        return product.evaluate(drop, terms)

    @staticmethod
    def dense_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # NumPy finds only one triangle of a a^T.
        PETSc.Log.logFlops((1.0 if np.may_share_memory(a, b) else 2.0) * a.size * b.shape[1])
        return a @ b

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def values(self) -> np.ndarray:
        return self.data

    @property
    def value_starts(self) -> np.ndarray:
        return self.offsets[self.indptr]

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
        return Record(self.span.start, len(self.span), None, *arrays)

    def part(self, span: range) -> Self:
        indptr = self.indptr[span.start - self.span.start : span.stop - self.span.start + 1]
        tiles, starts = slice(indptr[0], indptr[-1]), self.offsets[indptr[0] : indptr[-1] + 1]
        return replace(
            self,
            span=span,
            indptr=indptr - indptr[0],
            indices=self.indices[tiles],
            offsets=starts - starts[0],
            data=self.data[starts[0] : starts[-1]],
            norms=self.norms[tiles],
        )

    def with_values(self, values: np.ndarray) -> Self:
        return replace(self, data=values, norms=norms(values, self.offsets))

    def stored_like(self, terms: Sequence[tuple[float, Self]]) -> np.ndarray:
        return product.evaluate(KEEP_ALL, [(0.0, self), *terms], mask=self).data

    def to_tiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.counts, self.indices, self.data

    def redistributed(self, rows: Tiling, columns: Tiling) -> Self:
        if np.array_equal(rows.cuts, self.rows.cuts):
            return replace(self, rows=rows, columns=columns)
        wanted = np.arange(rows.mine.start, rows.mine.stop)
        return self.from_tiles(rows, columns, rows.mine, *exchange.fetch(self, wanted))

    def adjoint(self, chosen: np.ndarray | slice = slice(None)) -> Self:
        """The conjugate transpose, of all this rank's tiles or of the `chosen` ones."""
        turned = exchange.adjoint(self, chosen)
        return self.from_tiles(self.columns, self.rows, self.columns.mine, *turned)

    def times(
        self,
        right: Self,
        drop: float,
        *,
        factor: float = 1.0,
        plus: Sequence[tuple[float, Self]] = (),
        mask: Self | None = None,
        hermitian: bool = False,
    ) -> Self:
        return product.evaluate(drop, plus, (factor, self, right), mask, hermitian)

    def minus_product(self, left: Self, right: Self, drop: float) -> Self:
        """A large `right` is turned over a few of each rank's columns at a time, to save memory."""
        largest, cuts = right.comm.allreduce(right.data.nbytes, op=MPI.MAX), right.columns.cuts
        pieces, owner = min(1 + largest // PIECE_BYTES, MOST_PIECES), owners(cuts, right.indices)
        piece, total = (right.indices - cuts[owner]) * pieces // np.diff(cuts)[owner], self
        for number in range(pieces):
            turned = right.adjoint(piece == number)
            total = left.times(turned, drop, factor=-1, plus=[(1.0, total)], hermitian=True)
            del turned
        return total

    def norm(self) -> float:
        return float(np.sqrt(self.comm.allreduce(self.norms @ self.norms)))

    def entries_stored(self) -> int:
        return self.comm.allreduce(len(self.data))

    def tiles_stored(self) -> int:
        return self.comm.allreduce(len(self.indices))

    def dot(self, other: Self) -> float:
        return call("tiles_dot", self.record, other.record, self.parts)

    def trace(self) -> float:
        return self.dot(self.unit())

    def columns_in(self, span: range) -> np.ndarray:
        first = self.span.start
        return self.indices[self.indptr[span.start - first] : self.indptr[span.stop - first]]

    def strip(self, span: range, columns: np.ndarray) -> np.ndarray:
        widths, position = self.columns.sizes[columns], self.columns.scratch[2]
        position[columns] = np.cumsum(widths) - widths
        array = np.zeros((self.rows.height(span), widths.sum()), self.data.dtype, order="F")
        sizes = self.rows.sizes, self.columns.sizes
        where = span.start, len(span), *sizes, position, len(array)
        call("tiles_stack", self.record, *where, self.parts, array)
        return array

    def to_csr(self, drop: float) -> sparse.csr_matrix:
        strips = [sparse.csr_matrix((0, self.columns.dim), dtype=self.data.dtype)]
        for row in self.span:
            tiles = self.columns_in(range(row, row + 1))
            columns = ranges(self.columns.starts[tiles], self.columns.starts[tiles + 1])
            strip = self.strip(range(row, row + 1), tiles)
            large = abs(strip) > drop
            parts = strip[large], columns[large.nonzero()[1]], offsets(large.sum(axis=1))
            strips.append(sparse.csr_matrix(parts, shape=(len(strip), self.columns.dim)))
        return sparse.vstack(strips, format="csr")

    def entries(self, pattern: sparse.csr_matrix) -> np.ndarray:
        keys, row, column = _keys(self.rows, self.columns, self.span, pattern)
        tile_rows = self.row_indices
        held = (tile_rows - self.span.start) * len(self.columns.sizes) + self.indices
        tile = np.searchsorted(held, keys)
        present = np.append(held, -1)[tile] == keys
        tile = tile[present]
        values = np.zeros(len(keys), self.data.dtype)
        heights = self.rows.sizes[tile_rows][tile]
        values[present] = self.data[self.offsets[tile] + column[present] * heights + row[present]]
        return values


def _keys(
    rows: Tiling, columns: Tiling, span: range, csr: sparse.csr_matrix
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry, a number for its tile that ascends in storage order, and its place there."""
    sizes, counts = rows.sizes[span.start : span.stop], np.diff(csr.indptr)
    within = np.arange(csr.shape[0]) - np.repeat(offsets(sizes)[:-1], sizes)
    tile_row = np.repeat(np.repeat(np.arange(len(span)), sizes), counts)
    tile_column = columns.tile_of(csr.indices)
    keys = tile_row * len(columns.sizes) + tile_column
    return keys, np.repeat(within, counts), csr.indices - columns.starts[tile_column]

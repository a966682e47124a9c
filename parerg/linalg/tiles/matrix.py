"""The storage of a tile matrix, and what a rank can do with its own rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from parerg.linalg.kernels import Record, call
from parerg.parallel.allocation import sparing
from parerg.parallel.comm import offsets, ranges
from parerg.parallel.runtime import MPI


@dataclass(frozen=True, eq=False)
class Tiling:
    """A space cut into tiles of the given `sizes`. Rank r owns tiles `cuts[r]` to `cuts[r + 1]`."""

    sizes: np.ndarray
    cuts: np.ndarray
    comm: MPI.Comm

    @classmethod
    def regular(cls, rows: int, size: int, comm: MPI.Comm) -> Tiling:
        """Each rank's `rows` in tiles of `size`, and a smaller one for the rest. Collective."""
        pieces = [np.diff(np.append(np.arange(0, m, size), m)) for m in comm.allgather(rows)]
        return cls(np.concatenate(pieces).astype(np.int64), offsets([len(p) for p in pieces]), comm)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each tile, and then the dimension."""
        return offsets(self.sizes)

    @property
    def dim(self) -> int:
        """The dimension of the space."""
        return int(self.starts[-1])

    @property
    def mine(self) -> range:
        """This rank's tiles."""
        return range(*map(int, self.cuts[self.comm.rank : self.comm.rank + 2]))

    def dealt(self, groups: np.ndarray) -> Tiling:
        """The same tiles, with about as many rows on each rank, cut only at the tiles `groups`."""
        middles = (self.starts[groups[:-1]] + self.starts[groups[1:]]) / 2
        cuts = np.searchsorted(middles, np.arange(self.comm.size) * self.dim / self.comm.size)
        return replace(self, cuts=np.append(groups[cuts], groups[-1]))

    def extent(self, tiles: range) -> slice:
        """The rows of consecutive tiles."""
        return slice(int(self.starts[tiles.start]), int(self.starts[tiles.stop]))

    def height(self, tiles: range) -> int:
        """The number of rows in consecutive tiles."""
        return int(self.starts[tiles.stop] - self.starts[tiles.start])

    def tile_of(self, rows: np.ndarray) -> np.ndarray:
        """The tile that holds each row."""
        return np.searchsorted(self.starts, rows, side="right") - 1

    @cached_property
    def scratch(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Work space by tile for the kernels, which leave the first two arrays at 0.

        Only the pages of the tiles that this rank meets become real memory.
        """
        count = len(self.sizes) + 1
        return sparing(count), sparing(count, np.int64), sparing(count, np.int64)


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tile rows `span` of a matrix: all that this rank owns, or a part of them.

    `indptr` and `indices` are a CSR pattern of tiles with ascending columns. Tile t is stored by
    columns at `data[offsets[t]:offsets[t + 1]]`, and `norms[t]` is its Frobenius norm.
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
    def packed(
        cls,
        rows: Tiling,
        columns: Tiling,
        span: range,
        counts: np.ndarray,
        indices: np.ndarray,
        data: np.ndarray,
    ) -> Tiles:
        """From the number of tiles in each row, their columns, and their entries in order."""
        indices = np.ascontiguousarray(indices, np.int64)
        starts = offsets(
            np.repeat(rows.sizes[span.start : span.stop], counts) * columns.sizes[indices]
        )
        data = np.ascontiguousarray(data)
        return cls(rows, columns, span, offsets(counts), indices, starts, data, norms(data, starts))

    @classmethod
    def from_csr(cls, rows: Tiling, columns: Tiling, span: range, csr: sparse.csr_matrix) -> Tiles:
        """The rows `csr`, which fill `span`. A stored zero gives a tile too."""
        keys, row, column = _keys(rows, columns, span, csr)
        found, tile = np.unique(keys, return_inverse=True)
        within, indices = np.divmod(found, len(columns.sizes))
        heights = rows.sizes[span.start + within]
        starts = offsets(heights * columns.sizes[indices])
        data = np.zeros(starts[-1], csr.dtype)
        data[starts[tile] + column * heights[tile] + row] = csr.data
        return cls.packed(
            rows, columns, span, np.bincount(within, minlength=len(span)), indices, data
        )

    @classmethod
    def from_dense(cls, rows: Tiling, columns: Tiling, span: range, array: np.ndarray) -> Tiles:
        """The full rows `array`, which fill `span`."""
        strips = np.split(array, rows.starts[span.start : span.stop] - rows.starts[span.start])
        data = np.concatenate([strip.ravel("F") for strip in strips])
        width = len(columns.sizes)
        counts, indices = np.full(len(span), width), np.tile(np.arange(width), len(span))
        return cls.packed(rows, columns, span, counts, indices, data)

    @classmethod
    def identity(cls, tiling: Tiling, span: range, dtype: np.dtype) -> Tiles:
        """Rows of the identity."""
        sizes = tiling.sizes[span.start : span.stop]
        starts = offsets(sizes**2)
        data = np.zeros(starts[-1], dtype)
        within = np.arange(sizes.sum()) - np.repeat(offsets(sizes)[:-1], sizes)
        data[np.repeat(starts[:-1], sizes) + within * np.repeat(sizes + 1, sizes)] = 1
        indptr, indices = np.arange(len(span) + 1), np.arange(span.start, span.stop)
        return cls(tiling, tiling, span, indptr, indices, starts, data, np.sqrt(sizes))

    @classmethod
    def joined(cls, pieces: Sequence[Tiles]) -> Tiles:
        """Consecutive parts of one matrix, put together."""
        head = pieces[0]
        return cls.packed(
            head.rows,
            head.columns,
            range(head.span.start, pieces[-1].span.stop),
            np.concatenate([piece.counts for piece in pieces]),
            np.concatenate([piece.indices for piece in pieces]),
            np.concatenate([piece.data for piece in pieces]),
        )

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that hold the matrix."""
        return self.rows.comm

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

    def part(self, span: range) -> Tiles:
        """Some of the rows, sharing their entries."""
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

    def with_data(self, data: np.ndarray) -> Tiles:
        """The same tiles with other entries."""
        return replace(self, data=data, norms=norms(data, self.offsets))

    def dot(self, other: Tiles) -> float:
        """These rows' share of the real part of Tr(self other*). `other` must hold them too."""
        return call("tiles_dot", self.record, other.record, self.parts)

    def trace(self) -> float:
        """These rows' share of the trace."""
        return self.dot(Tiles.identity(self.rows, self.span, self.data.dtype))

    def columns_in(self, span: range) -> np.ndarray:
        """The tile columns of some rows, with repeats."""
        first = self.span.start
        return self.indices[self.indptr[span.start - first] : self.indptr[span.stop - first]]

    def stacked(self, span: range, columns: np.ndarray) -> np.ndarray:
        """Rows as a Fortran array of the tile `columns`, which must include all of theirs."""
        widths, position = self.columns.sizes[columns], self.columns.scratch[2]
        position[columns] = np.cumsum(widths) - widths
        array = np.zeros((self.rows.height(span), widths.sum()), self.data.dtype, order="F")
        sizes = self.rows.sizes, self.columns.sizes
        where = span.start, len(span), *sizes, position, len(array)
        call("tiles_stack", self.record, *where, self.parts, array)
        return array

    def dense(self) -> np.ndarray:
        """The rows in full."""
        return self.stacked(self.span, np.arange(len(self.columns.sizes)))

    def to_csr(self, drop: float) -> sparse.csr_matrix:
        """The entries larger than `drop`."""
        strips = [sparse.csr_matrix((0, self.columns.dim), dtype=self.data.dtype)]
        for row in self.span:
            tiles = self.columns_in(range(row, row + 1))
            columns = ranges(self.columns.starts[tiles], self.columns.starts[tiles + 1])
            strip = self.stacked(range(row, row + 1), tiles)
            large = abs(strip) > drop
            parts = strip[large], columns[large.nonzero()[1]], offsets(large.sum(axis=1))
            strips.append(sparse.csr_matrix(parts, shape=(len(strip), self.columns.dim)))
        return sparse.vstack(strips, format="csr")

    def entries(self, pattern: sparse.csr_matrix) -> np.ndarray:
        """The values at the stored places of `pattern`, whose rows fill `span`."""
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


def norms(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The norm of each piece of `data`."""
    result = np.empty(len(starts) - 1)
    call("tiles_norms", data, starts, len(result), data.itemsize // 8, result)
    return result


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

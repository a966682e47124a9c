"""The block matrices of the tuned engine: dense tiles, whose products are our own kernel's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling
from parerg.linalg.kernels import Record, call
from parerg.linalg.tiles import exchange, product
from parerg.linalg.tiles.storage import TileRows, norms
from parerg.parallel.allocation import room
from parerg.parallel.comm import offsets, owners
from parerg.parallel.runtime import MPI, PETSc

PIECE_BYTES, MOST_PIECES = 64 << 20, 4  # in which a large adjoint is made


class Tiles(TileRows, BlockMatrix):
    """A `BlockMatrix` that is stored as `TileRows`."""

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
        cut = _cut(rows, columns, span, csr)
        counts, indices = np.empty(len(span), np.int64), np.empty(csr.nnz, np.int64)
        call("tiles_pattern", cut, counts, indices)
        indices = indices[: counts.sum()].copy()
        size = np.repeat(rows.sizes[span.start : span.stop], counts) @ columns.sizes[indices]
        empty = cls.from_tiles(rows, columns, span, counts, indices, np.zeros(size, csr.dtype))
        empty.data[empty._places(cut, csr.nnz)] = csr.data
        return empty.with_values(empty.data)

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
        indptr = np.empty(self.rows.height(self.span) + 1, np.int64)
        indices, places = (room(len(self.data), np.int64) for _ in range(2))
        layout = self.rows.sizes[self.span.start :], self.columns.starts, self.parts
        call("tiles_entries", self.record, *layout, float(drop), indptr, indices, places)
        parts = self.data[places[: indptr[-1]]], indices[: indptr[-1]].copy(), indptr
        return sparse.csr_matrix(parts, shape=(len(indptr) - 1, self.columns.dim))

    def entries(self, pattern: sparse.csr_matrix) -> np.ndarray:
        places = self._places(_cut(self.rows, self.columns, self.span, pattern), pattern.nnz)
        return np.append(self.data, 0)[places]

    def _places(self, cut: Record, count: int) -> np.ndarray:
        """Return where `data` has each of the `count` entries of a `_cut`, or -1."""
        places = np.empty(count, np.int64)
        call("tiles_places", cut, self.record, places)
        return places


def _cut(rows: Tiling, columns: Tiling, span: range, csr: sparse.csr_matrix) -> Record:
    """Return the kernels' description of how tiles cut the rows `csr`, which fill `span`."""
    pattern = csr.indptr.astype(np.int64), csr.indices.astype(np.int64)
    across = len(columns.sizes), columns.starts, columns.scratch[1]
    return Record(len(span), rows.sizes[span.start :], *pattern, *across)

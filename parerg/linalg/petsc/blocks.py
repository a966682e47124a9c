"""The block matrices of the `petsc` engine: each is one AIJ Mat, and tiles only name its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling
from parerg.linalg.petsc import products
from parerg.linalg.petsc.local import chosen_entries, compact, sorted_csr, sparse_rows, unit_rows
from parerg.linalg.petsc.matrix import Matrix
from parerg.parallel.comm import offsets, ranges
from parerg.parallel.runtime import PETSc

# Thresholds are for the norm of a tile, but here single entries are dropped. A row has some tens
# near the threshold, whose errors add like random numbers: to about this many times one of them.
ENTRIES_ADD_UP = 8


@dataclass(frozen=True, eq=False)
class PetscBlocks(BlockMatrix):
    """`matrix` stacks each rank's `span`. `dtype` is real for a real problem on a complex PETSc."""

    rows: Tiling
    columns: Tiling
    span: range
    matrix: Matrix
    scalar: np.dtype

    @classmethod
    def from_csr(cls, rows: Tiling, columns: Tiling, span: range, csr: sparse.csr_matrix) -> Self:
        matrix = Matrix.from_local(csr, rows.comm, columns.height(columns.mine))
        return cls(rows, columns, span, matrix, csr.dtype)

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
        heights, values, places = rows.sizes[span.start : span.stop], [data[:0]], [indices[:0]]
        widths, at = np.zeros(len(span), np.int64), 0
        for k, tiles in enumerate(np.split(indices, offsets(counts)[1:])[:-1]):
            stored = ranges(columns.starts[tiles], columns.starts[tiles + 1])
            widths[k], size = len(stored), heights[k] * len(stored)
            values.append(data[at : at + size].reshape(widths[k], heights[k]).T.ravel())
            places.append(np.tile(stored, heights[k]))
            at += size
        parts = np.concatenate(values), np.concatenate(places), offsets(np.repeat(widths, heights))
        return cls.from_csr(rows, columns, span, sorted_csr(*parts, (heights.sum(), columns.dim)))

    @classmethod
    def identity(cls, tiling: Tiling, span: range, dtype: np.dtype) -> Self:
        extent = tiling.extent(span)
        unit = unit_rows(np.arange(extent.start, extent.stop), tiling.dim)
        return replace(cls.from_csr(tiling, tiling, span, unit), scalar=np.dtype(dtype))

    @staticmethod
    def dense_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _as(np.result_type(a, b), products.dense_product(a, b))

    @property
    def dtype(self) -> np.dtype:
        return self.scalar

    @property
    def values(self) -> np.ndarray:
        return self._local().data

    @property
    def value_starts(self) -> np.ndarray:
        firsts = self.rows.starts[self.span.start : self.span.stop + 1]
        return self._local().indptr[firsts - firsts[0]]

    def with_values(self, values: np.ndarray) -> Self:
        local = self._local()
        return self._of(sorted_csr(values, local.indices, local.indptr, local.shape))

    def to_tiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reader = replace(self)  # whose copy of the rows goes with it
        each = [range(row, row + 1) for row in self.span]
        tiles = [reader.columns_in(row) for row in each]
        strips = [reader.strip(*where).ravel("F") for where in zip(each, tiles, strict=True)]
        return (
            np.array([len(row) for row in tiles], np.int64),
            np.concatenate([np.zeros(0, np.int64), *tiles]),
            np.concatenate([np.zeros(0, self.dtype), *strips]),
        )

    def to_csr(self, drop: float) -> sparse.csr_matrix:
        local = self._local()
        return chosen_entries(local, abs(local.data) > drop)

    def entries(self, pattern: sparse.csr_matrix) -> np.ndarray:
        return _entries(self._local(), pattern)

    def columns_in(self, span: range) -> np.ndarray:
        return np.unique(self.columns.tile_of(compact(self._rows_of(span))[0]))

    def strip(self, span: range, columns: np.ndarray) -> np.ndarray:
        used, rows = compact(self._rows_of(span))
        wanted = ranges(self.columns.starts[columns], self.columns.starts[columns + 1])
        array = np.zeros((rows.shape[0], len(wanted)), self.dtype)
        array[:, np.searchsorted(wanted, used)] = rows.toarray()
        return array

    def part(self, span: range) -> Self:
        first = self.matrix.start + self.rows.height(range(self.span.start, span.start))
        rows = self.matrix.fetch(first + np.arange(self.rows.height(span)))
        return replace(self._of(rows), span=span)

    def redistributed(self, rows: Tiling, columns: Tiling) -> Self:
        extent = rows.extent(rows.mine)
        local = self.matrix.fetch(np.arange(extent.start, extent.stop))
        return replace(self.from_csr(rows, columns, rows.mine, local), scalar=self.scalar)

    def adjoint(self) -> Self:
        turned = self.matrix.adjoint()
        return type(self)(self.columns, self.rows, self.columns.mine, turned, self.scalar)

    @classmethod
    def combination(cls, terms: Sequence[tuple[float, Self]], drop: float) -> Self:
        return terms[0][1]._of(_without_small(_sum(terms), drop))

    def stored_like(self, terms: Sequence[tuple[float, Self]]) -> np.ndarray:
        pattern = self._local()
        zeros = np.zeros(pattern.nnz, self.dtype)
        return sum((factor * term.entries(pattern) for factor, term in terms), zeros)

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
        left = self
        if not np.array_equal(self.columns.cuts, right.rows.cuts):
            left = self.from_csr(self.rows, right.rows, self.span, self._local())
        negligible = drop / (ENTRIES_ADD_UP * abs(factor)) if mask is None else 0.0
        product = left.matrix.times(right.matrix, negligible)
        result = replace(self, columns=right.columns, matrix=product)
        terms = [(factor, result), *plus]
        if mask is not None:
            return mask.with_values(mask.stored_like(terms))
        return self.combination(terms, drop)

    def dot(self, other: Self) -> float:
        return float(self._local().multiply(other._local().conj(copy=False)).data.sum().real)

    def trace(self) -> float:
        return float(self._local().diagonal(self.rows.extent(self.span).start).sum().real)

    def norm(self) -> float:
        return self.matrix.norm()

    def entries_stored(self) -> int:
        return self.matrix.entries_stored()

    def tiles_stored(self) -> int:
        return self.comm.allreduce(len(self.to_tiles()[1]))

    def _local(self) -> sparse.csr_matrix:
        local = sparse_rows(self.matrix.mat)
        local.data = _as(self.dtype, local.data)
        return local

    def _of(self, local: sparse.csr_matrix) -> Self:
        return replace(self, matrix=self.matrix.with_local(local))

    @cached_property
    def _copy(self) -> sparse.csr_matrix:
        """The rows, read once for all the strips that are cut from them."""
        return self._local()

    def _rows_of(self, span: range) -> sparse.csr_matrix:
        first, local = self.rows.height(range(self.span.start, span.start)), self._copy
        indptr = local.indptr[first : first + self.rows.height(span) + 1]
        at, shape = slice(indptr[0], indptr[-1]), (len(indptr) - 1, local.shape[1])
        return sorted_csr(local.data[at], local.indices[at], indptr - indptr[0], shape)


def _as(dtype: np.dtype, values: np.ndarray) -> np.ndarray:
    """PETSc's scalars as the problem's."""
    return values if dtype == PETSc.ScalarType else np.ascontiguousarray(values.real)


def _sum(terms: Sequence[tuple[float, PetscBlocks]]) -> sparse.csr_matrix:
    """This rank's rows of the weighted sum."""
    factors, mats = [factor for factor, _ in terms], [term.matrix.mat for _, term in terms]
    if len(terms) > 1:
        return products.weighted_sum(factors, mats)
    local = sparse_rows(mats[0])
    local.data *= factors[0]
    return local


def _without_small(local: sparse.csr_matrix, drop: float) -> sparse.csr_matrix:
    if drop == KEEP_ALL:
        return local
    return chosen_entries(local, ~(abs(local.data) <= drop / ENTRIES_ADD_UP))  # NaN stays


def _entries(local: sparse.csr_matrix, pattern: sparse.csr_matrix) -> np.ndarray:
    if not pattern.nnz:
        return np.zeros(0, local.dtype)
    row = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    return np.asarray(local[row, pattern.indices]).ravel()

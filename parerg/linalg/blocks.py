"""What the folded method asks of a distributed matrix whose rows and columns come in tiles.

`tiles.matrix.Tiles` does it with our kernels, and `petsc.blocks.PetscBlocks` with PETSc's.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from parerg.parallel.allocation import sparing
from parerg.parallel.comm import offsets
from parerg.parallel.runtime import MPI

KEEP_ALL = -1.0  # a drop threshold that keeps even zeros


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

    @cached_property
    def largest(self) -> int:
        """The size of the largest tile."""
        return int(self.sizes.max(initial=0))

    @cached_property
    def padded(self) -> np.ndarray:
        """Work space for eight rows of a product. Only the part in use becomes real memory."""
        return sparing(8 * self.dim)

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


class BlockMatrix(ABC):
    """The tile rows `span` of a matrix: all that this rank owns, or a part of them.

    Whatever gives a matrix is collective, and so are `norm` and the counts. An operation with a
    threshold `drop` may leave out tiles whose norm is no larger. The terms of a sum have the same
    `span`, and a right factor is whole.
    """

    rows: Tiling
    columns: Tiling
    span: range

    @classmethod
    @abstractmethod
    def from_csr(cls, rows: Tiling, columns: Tiling, span: range, csr: sparse.csr_matrix) -> Self:
        """The rows `csr`, which fill `span`. Their stored zeros stay stored."""

    @classmethod
    @abstractmethod
    def from_tiles(
        cls,
        rows: Tiling,
        columns: Tiling,
        span: range,
        counts: np.ndarray,
        indices: np.ndarray,
        data: np.ndarray,
    ) -> Self:
        """From the number of tiles in each row, their columns, and their column-major entries."""

    @classmethod
    @abstractmethod
    def identity(cls, tiling: Tiling, span: range, dtype: np.dtype) -> Self:
        """Rows of the identity."""

    @classmethod
    @abstractmethod
    def combination(cls, terms: Sequence[tuple[float, Self]], drop: float) -> Self:
        """The weighted sum."""

    @staticmethod
    @abstractmethod
    def dense_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a b, for arrays of this rank."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The type of an entry."""

    @property
    @abstractmethod
    def values(self) -> np.ndarray:
        """This rank's stored entries. An array in this order is "stored like" the matrix."""

    @property
    @abstractmethod
    def value_starts(self) -> np.ndarray:
        """Where each tile row begins in `values`, and then their length."""

    @abstractmethod
    def with_values(self, values: np.ndarray) -> Self:
        """The same pattern with other entries."""

    @abstractmethod
    def stored_like(self, terms: Sequence[tuple[float, Self]]) -> np.ndarray:
        """The entries of a weighted sum on this matrix's pattern."""

    @abstractmethod
    def to_tiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last three arguments of `from_tiles`."""

    @abstractmethod
    def to_csr(self, drop: float) -> sparse.csr_matrix:
        """The entries larger than `drop`."""

    @abstractmethod
    def entries(self, pattern: sparse.csr_matrix) -> np.ndarray:
        """The values at the stored places of `pattern`, whose rows fill `span`."""

    @abstractmethod
    def columns_in(self, span: range) -> np.ndarray:
        """The tile columns that some rows reach, perhaps with repeats."""

    @abstractmethod
    def strip(self, span: range, columns: np.ndarray) -> np.ndarray:
        """Some rows as an array of the ascending tile `columns`, which include all of theirs."""

    @abstractmethod
    def part(self, span: range) -> Self:
        """Some of the rows."""

    @abstractmethod
    def redistributed(self, rows: Tiling, columns: Tiling) -> Self:
        """The same whole matrix, on tilings that differ from its own only in their owners."""

    @abstractmethod
    def adjoint(self) -> Self:
        """The conjugate transpose of a whole matrix."""

    @abstractmethod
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
        """factor * self * right + the terms `plus`, and nothing outside the pattern of `mask`.

        `hermitian` promises a Hermitian result, of which one triangle may then be mirrored.
        """

    @abstractmethod
    def dot(self, other: Self) -> float:
        """These rows' share of the real part of Tr(self other*)."""

    @abstractmethod
    def trace(self) -> float:
        """These rows' share of the trace."""

    @abstractmethod
    def norm(self) -> float:
        """The Frobenius norm."""

    @abstractmethod
    def entries_stored(self) -> int:
        """The number of entries on all ranks."""

    @abstractmethod
    def tiles_stored(self) -> int:
        """The number of tiles on all ranks that hold entries."""

    @classmethod
    def from_dense(cls, rows: Tiling, columns: Tiling, span: range, array: np.ndarray) -> Self:
        """The full rows `array`, which fill `span`."""
        strips = np.split(array, rows.starts[span.start : span.stop] - rows.starts[span.start])
        data = np.concatenate([strip.ravel("F") for strip in strips])
        width = len(columns.sizes)
        counts, indices = np.full(len(span), width), np.tile(np.arange(width), len(span))
        return cls.from_tiles(rows, columns, span, counts, indices, data)

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that hold the matrix."""
        return self.rows.comm

    def unit(self, span: range | None = None) -> Self:
        """The identity that goes with a square matrix, on its own rows or on `span`."""
        return self.identity(self.rows, self.span if span is None else span, self.dtype)

    def dense(self) -> np.ndarray:
        """The rows in full."""
        return self.strip(self.span, np.arange(len(self.columns.sizes)))

    def hermitian_part(self, drop: float) -> Self:
        """(A + A*) / 2."""
        return self.combination([(0.5, self), (0.5, self.adjoint())], drop)

    def minus_product(self, left: Self, right: Self, drop: float) -> Self:
        """self - left right*, which must be Hermitian."""
        return left.times(right.adjoint(), drop, factor=-1, plus=[(1.0, self)], hermitian=True)

    def times_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """The product with a few vectors, of which each rank holds its rows. Collective."""
        on_rank_0 = np.minimum(np.arange(self.comm.size + 1), 1)
        columns = Tiling(np.array([vectors.shape[1]]), on_rank_0, self.comm)
        right = self.from_dense(self.columns, columns, self.columns.mine, vectors)
        return self.times(right, 0.0).dense()


def combine(terms: Sequence[tuple[float, BlockMatrix]], drop: float) -> BlockMatrix:
    """The weighted sum of matrices of one kind."""
    return terms[0][1].combination(terms, drop)

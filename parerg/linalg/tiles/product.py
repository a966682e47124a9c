"""Sums and products of tile matrices, by the kernel in c/tiles.c.

PETSc's block formats need blocks of one size, and have no block-by-block product.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from parerg.linalg.kernels import GEMM, Record, call
from parerg.linalg.tiles.exchange import fetch
from parerg.linalg.tiles.storage import TileRows, norms
from parerg.parallel.comm import offsets
from parerg.parallel.runtime import PETSc

T = TypeVar("T", bound=TileRows)

# The rows of other ranks that each right factor has needed so far.
_fetched: WeakKeyDictionary[TileRows, tuple[np.ndarray, Record]] = WeakKeyDictionary()


def evaluate(
    drop: float,
    terms: Sequence[tuple[float, T]],
    product: tuple[float, T, T] | None = None,
    mask: T | None = None,
    hermitian: bool = False,
) -> T:
    """The weighted sum of `terms` and of one `product`, which alone makes it collective."""
    fields: list[Any] = []
    for weight, term in terms:
        fields += [float(weight), term.record, None, None, None]
    if product is None:
        left = right = terms[0][1]
    else:
        factor, left, right = product
        foreign = _foreign_rows(left, right)
        fields += [float(factor), left.record, right.as_right_factor, foreign, right.rows.sizes]
    span, columns = left.span, right.columns
    task = Record(
        *(len(fields) // 5, span.start, len(span), len(columns.sizes), left.parts, hermitian),
        *(Record(*fields), left.rows.sizes, columns.sizes, mask and mask.record),
        *(float(drop), GEMM[left.parts], *columns.scratch),
    )
    bounds = np.empty(2, np.int64)
    call("tiles_bound", task, bounds)
    tiles, size = map(int, bounds)
    indptr, indices, starts = (np.empty(n, np.int64) for n in (len(span) + 1, tiles, tiles + 1))
    data, weights = np.empty(size, left.data.dtype), np.empty(tiles)
    out = Record(0, 0, None, indptr, indices, starts, data, weights, None)
    flops = call("tiles_sum", task, out, tiles, columns.padded)
    if flops < 0:
        raise MemoryError
    PETSc.Log.logFlops(flops)
    tiles = indptr[-1]
    arrays = indices[:tiles], starts[: tiles + 1], data[: starts[tiles]], weights[:tiles]
    return type(left)(left.rows, columns, span, indptr, *arrays)


def _foreign_rows(left: TileRows, right: TileRows) -> Record | None:
    """The rows of `right` that `left` needs from other ranks, fetched if any are new."""
    if right.rows.comm.size == 1:
        return None
    foreign = (left.indices < right.span.start) | (left.indices >= right.span.stop)
    known, record = _fetched.get(right, (np.empty(0, np.int64), None))
    wanted = np.union1d(known, left.indices[foreign]) if foreign.any() else known
    lacking = len(wanted) > len(known)
    counts, indices, data = fetch(right, wanted if lacking else wanted[:0])
    if lacking:
        starts = offsets(np.repeat(right.rows.sizes[wanted], counts) * right.columns.sizes[indices])
        indptr, sizes = offsets(counts), norms(data, starts)
        arrays = indptr, indices, starts, data, sizes, right.ranking(indptr, sizes)
        record = Record(0, len(wanted), wanted, *arrays)
        _fetched[right] = wanted, record
    return record

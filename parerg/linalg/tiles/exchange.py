"""Moves tiles between ranks. All functions are collective, and take a rank's rows whole."""

from __future__ import annotations

import numpy as np

from parerg.linalg.blocks import Tiling
from parerg.linalg.kernels import call
from parerg.linalg.tiles.storage import TileRows
from parerg.parallel.comm import offsets, ranges, sparse_exchange

INDEX = np.dtype(np.int64)


def fetch(matrix: TileRows, wanted: np.ndarray) -> list[np.ndarray]:
    """The tile counts, tile columns and entries of the ascending tile rows `wanted`."""
    requests = {rank: [wanted[part]] for rank, part in _by_owner(wanted, matrix.rows)}
    lengths, (asked,) = sparse_exchange(matrix.rows.comm, requests, [INDEX])
    replies, at = {}, 0
    for rank, length in lengths.items():
        replies[rank] = _rows(matrix, asked[at : at + length] - matrix.span.start)
        at += length
    dtypes = [INDEX, INDEX, matrix.data.dtype]
    return sparse_exchange(matrix.rows.comm, replies, dtypes, list(requests))[1]


def adjoint(matrix: TileRows, chosen: np.ndarray | slice) -> list[np.ndarray]:
    """As `fetch`, for this rank's rows of the adjoint of the tiles that each rank has `chosen`."""
    comm, rows, columns = matrix.rows.comm, matrix.columns, matrix.rows
    row, column = matrix.indices[chosen], matrix.row_indices[chosen]
    starts = matrix.offsets[:-1][chosen]
    heights, widths = rows.sizes[row], columns.sizes[column]
    stays = (row >= rows.mine.start) & (row < rows.mine.stop)
    leaves = np.flatnonzero(~stays)
    leaves = leaves[np.argsort(row[leaves], kind="stable")]
    sent, places = offsets((heights * widths)[leaves]), np.stack([row, column], axis=1)
    outgoing = np.empty(sent[-1], matrix.data.dtype)
    _copy(matrix.data, starts[leaves], outgoing, sent, widths[leaves], heights[leaves], flip=True)
    parcels = {
        rank: [places[leaves[part]].ravel(), outgoing[sent[part.start] : sent[part.stop]]]
        for rank, part in _by_owner(row[leaves], rows)
    }
    arrived, incoming = sparse_exchange(comm, parcels, [INDEX, outgoing.dtype])[1]
    row, column = np.vstack([places[stays], arrived.reshape(-1, 2)]).T
    heights, widths, kept = rows.sizes[row], columns.sizes[column], int(stays.sum())
    order = np.argsort(row * len(columns.sizes) + column)
    target = np.empty_like(order)
    target[order] = offsets((heights * widths)[order])[:-1]
    data = np.empty(heights @ widths, matrix.data.dtype)
    _copy(matrix.data, starts[stays], data, target, widths[:kept], heights[:kept], flip=True)
    heights, widths = heights[kept:], widths[kept:]
    _copy(incoming, offsets(heights * widths), data, target[kept:], heights, widths)
    counts = np.bincount(row - rows.mine.start, minlength=len(rows.mine))
    return [counts, column[order], data]


def _by_owner(tiles: np.ndarray, tiling: Tiling) -> list[tuple[int, slice]]:
    """The ranks that own some of the ascending `tiles`, and which."""
    at = tiles.searchsorted(tiling.cuts)
    return [(int(rank), slice(at[rank], at[rank + 1])) for rank in (at[1:] > at[:-1]).nonzero()[0]]


def _rows(matrix: TileRows, rows: np.ndarray) -> list[np.ndarray]:
    """As `fetch`, for some of this rank's rows, counted from its first. Not collective."""
    first, last = matrix.indptr[rows], matrix.indptr[rows + 1]
    starts, stops = matrix.offsets[first], matrix.offsets[last]
    if rows[-1] - rows[0] < len(rows):  # Consecutive rows need no copy.
        return [
            last - first,
            matrix.indices[first[0] : last[-1]],
            matrix.data[starts[0] : stops[-1]],
        ]
    sizes = stops - starts
    data = np.empty(sizes.sum(), matrix.data.dtype)
    _copy(matrix.data, starts, data, offsets(sizes), sizes, np.ones_like(sizes))
    return [last - first, matrix.indices[ranges(first, last)], data]


def _copy(
    source: np.ndarray,
    starts: np.ndarray,
    target: np.ndarray,
    places: np.ndarray,
    heights: np.ndarray,
    widths: np.ndarray,
    flip: bool = False,
) -> None:
    """Copy the tiles that begin at `starts`, or their adjoints, to `places`."""
    parts = source.itemsize // 8
    call("tiles_copy", source, starts, target, places, heights, widths, len(heights), parts, flip)

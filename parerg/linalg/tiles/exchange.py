"""Moves tiles between ranks. All functions are collective, and take a rank's rows whole."""

from dataclasses import replace

import numpy as np

from parerg.linalg.comm import Request, alltoall, arrivals, grouped, offsets, ranges
from parerg.linalg.kernels import call
from parerg.linalg.tiles.matrix import Tiles, Tiling


def fetch(matrix: Tiles, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tile counts, tile columns and entries of the ascending tile rows `wanted`."""
    request = Request(matrix.comm, matrix.rows.cuts, wanted)
    first, last = matrix.indptr[request.served], matrix.indptr[request.served + 1]
    sizes = matrix.offsets[last] - matrix.offsets[first]
    data = np.empty(sizes.sum(), matrix.data.dtype)
    _copy(matrix.data, matrix.offsets[first], data, offsets(sizes), sizes, np.ones_like(sizes))
    counts, indices = request.ragged(last - first, matrix.indices[ranges(first, last)])
    return counts, indices, request.ragged(sizes, data)[1]


def moved(matrix: Tiles, rows: Tiling, columns: Tiling) -> Tiles:
    """The same matrix, on tilings that differ from its own only in their owners."""
    if np.array_equal(rows.cuts, matrix.rows.cuts):
        return replace(matrix, rows=rows, columns=columns)
    wanted = np.arange(rows.mine.start, rows.mine.stop)
    return Tiles.packed(rows, columns, rows.mine, *fetch(matrix, wanted))


def adjoint(matrix: Tiles, chosen: np.ndarray | slice = slice(None)) -> Tiles:
    """The conjugate transpose, of all this rank's tiles or of the `chosen` ones."""
    comm, rows, columns = matrix.comm, matrix.columns, matrix.rows
    row, column = matrix.indices[chosen], matrix.row_indices[chosen]
    starts = matrix.offsets[:-1][chosen]
    heights, widths = rows.sizes[row], columns.sizes[column]
    stays = (row >= rows.mine.start) & (row < rows.mine.stop)
    leaves = np.flatnonzero(~stays)
    leaves = leaves[np.argsort(row[leaves], kind="stable")]
    by_rank, sent = np.searchsorted(row[leaves], rows.cuts), offsets((heights * widths)[leaves])
    outgoing = np.empty(sent[-1], matrix.data.dtype)
    _copy(matrix.data, starts[leaves], outgoing, sent, widths[leaves], heights[leaves], flip=True)
    leaving, places = np.diff(by_rank), np.stack([row, column], axis=1)
    arriving = arrivals(comm, leaving)
    row, column = np.vstack([places[stays], alltoall(comm, places[leaves], leaving, arriving)]).T
    heights, widths, kept = rows.sizes[row], columns.sizes[column], int(stays.sum())
    entries = grouped(heights[kept:] * widths[kept:], arriving)
    incoming = alltoall(comm, outgoing, np.diff(sent[by_rank]), entries)
    order = np.argsort(row * len(columns.sizes) + column)
    target = np.empty_like(order)
    target[order] = offsets((heights * widths)[order])[:-1]
    data = np.empty(heights @ widths, matrix.data.dtype)
    _copy(matrix.data, starts[stays], data, target, widths[:kept], heights[:kept], flip=True)
    heights, widths = heights[kept:], widths[kept:]
    _copy(incoming, offsets(heights * widths), data, target[kept:], heights, widths)
    counts = np.bincount(row - rows.mine.start, minlength=len(rows.mine))
    return Tiles.packed(rows, columns, rows.mine, counts, column[order], data)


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

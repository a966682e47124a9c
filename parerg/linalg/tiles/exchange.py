"""Moves tiles between ranks. All functions are collective, and take a rank's rows whole."""

from dataclasses import replace

import numpy as np

from parerg.linalg.comm import alltoall, offsets, owners, ranges
from parerg.linalg.kernels import call
from parerg.linalg.tiles.matrix import Tiles, Tiling


def fetch(matrix: Tiles, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tile counts, tile columns and entries of the ascending tile rows `wanted`."""
    comm = matrix.comm
    asked = np.bincount(owners(matrix.rows.cuts, wanted), minlength=comm.size)
    served = alltoall(comm, wanted, asked) - matrix.span.start
    rows_by_rank = offsets(comm.alltoall(asked.tolist()))
    first, last = matrix.indptr[served], matrix.indptr[served + 1]
    sizes = matrix.offsets[last] - matrix.offsets[first]
    data = _pack(matrix.data, matrix.offsets[first], sizes, np.ones_like(sizes))
    indices = matrix.indices[ranges(first, last)]
    return (
        alltoall(comm, last - first, np.diff(rows_by_rank)),
        alltoall(comm, indices, np.diff(offsets(last - first)[rows_by_rank])),
        alltoall(comm, data, np.diff(offsets(sizes)[rows_by_rank])),
    )


def moved(matrix: Tiles, rows: Tiling, columns: Tiling) -> Tiles:
    """The same matrix, on tilings that differ from its own only in their owners."""
    if np.array_equal(rows.cuts, matrix.rows.cuts):
        return replace(matrix, rows=rows, columns=columns)
    wanted = np.arange(rows.mine.start, rows.mine.stop)
    return Tiles.packed(rows, columns, rows.mine, *fetch(matrix, wanted))


def adjoint(matrix: Tiles) -> Tiles:
    """The conjugate transpose."""
    comm, rows, columns = matrix.comm, matrix.columns, matrix.rows
    order = np.argsort(matrix.indices, kind="stable")
    row, column = matrix.indices[order], matrix.row_indices[order]
    heights, widths = rows.sizes[row], columns.sizes[column]
    data = _pack(matrix.data, matrix.offsets[order], widths, heights, flip=True)
    if comm.size > 1:
        by_rank = np.searchsorted(row, rows.cuts)
        data = alltoall(comm, data, np.diff(offsets(heights * widths)[by_rank]))
        row, column = (alltoall(comm, index, np.diff(by_rank)) for index in (row, column))
        order = np.argsort(row, kind="stable")
        heights, widths = rows.sizes[row], columns.sizes[column]
        data = _pack(data, offsets(heights * widths)[order], heights[order], widths[order])
        column = column[order]
    counts = np.bincount(row - rows.mine.start, minlength=len(rows.mine))
    return Tiles.packed(rows, columns, rows.mine, counts, column, data)


def _pack(
    data: np.ndarray, starts: np.ndarray, heights: np.ndarray, widths: np.ndarray, flip: bool = False
) -> np.ndarray:
    """The tiles that begin at `starts`, or their adjoints, one after another."""
    packed = np.empty(heights @ widths, data.dtype)
    call("tiles_pack", data, starts, heights, widths, len(starts), data.itemsize // 8, flip, packed)
    return packed

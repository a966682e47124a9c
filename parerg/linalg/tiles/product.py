"""Sums and products of tile matrices. Products run as PETSc's MatMatMult.

PETSc's block formats need blocks of one size and have no block-by-block product, so PETSc hands
the numeric phase to the compiled kernel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parerg.linalg.kernels import GEMM, Record, call
from parerg.linalg.shell import Shape, mat_mat_mult
from parerg.linalg.tiles.exchange import adjoint, fetch
from parerg.linalg.tiles.matrix import Tiles, Tiling, norms
from parerg.parallel.comm import offsets, owners
from parerg.parallel.runtime import MPI, PETSc

KEEP_ALL = -1.0  # a drop threshold that keeps even tiles of zeros
PIECE_BYTES, MOST_PIECES = 64 << 20, 4  # in which a large adjoint is made

Term = tuple[float, Tiles]

# The rows of other ranks that each right factor has needed so far.
_ghosts: WeakKeyDictionary[Tiles, tuple[np.ndarray, Record]] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Rule:
    """How a product is formed: see `multiply`."""

    drop: float
    factor: float = 1.0
    plus: Sequence[Term] = ()
    mask: Tiles | None = None
    hermitian: bool = False


def combine(terms: Sequence[Term], drop: float, mask: Tiles | None = None) -> Tiles:
    """A weighted sum, on the rows of its first term. Not collective."""
    return _evaluate(_Rule(drop, plus=terms, mask=mask), None)


def multiply(
    left: Tiles,
    right: Tiles,
    drop: float,
    *,
    factor: float = 1.0,
    plus: Sequence[Term] = (),
    mask: Tiles | None = None,
    hermitian: bool = False,
) -> Tiles:
    """factor * left * right + the terms `plus`, on the rows of `left`. Collective.

    `left` may be a part of a rank's rows. Tiles of norm `drop` or less, and those that `mask`
    lacks, are left out. `hermitian` promises a Hermitian result, which halves the work.
    """
    rule = _Rule(drop, factor, plus, mask, hermitian)
    rows, inner = left.rows.height(left.span), right.rows.height(right.span)
    shape = Shape(rows, inner, right.columns.height(right.columns.mine))
    return mat_mat_mult(left.comm, shape, left, right, lambda a, b: _evaluate(rule, (a, b)))


def subtract_product(total: Tiles, left: Tiles, right: Tiles, drop: float) -> Tiles:
    """total - left right*, which must be Hermitian. Collective.

    A large `right` is turned over a few of each rank's columns at a time, to save memory.
    """
    largest, cuts = right.comm.allreduce(right.data.nbytes, op=MPI.MAX), right.columns.cuts
    pieces, owner = min(1 + largest // PIECE_BYTES, MOST_PIECES), owners(cuts, right.indices)
    piece = (right.indices - cuts[owner]) * pieces // np.diff(cuts)[owner]
    for number in range(pieces):
        turned = adjoint(right, piece == number)
        total = multiply(left, turned, drop, factor=-1, plus=[(1.0, total)], hermitian=True)
        del turned
    return total


def hermitian_part(matrix: Tiles, drop: float) -> Tiles:
    """Half the sum of a matrix and its adjoint. Collective."""
    return combine([(0.5, matrix), (0.5, adjoint(matrix))], drop)


def times_block(matrix: Tiles, block: np.ndarray) -> np.ndarray:
    """The product with a few vectors, of which this rank holds the rows `block`. Collective."""
    rows, comm = matrix.columns, matrix.comm
    columns = Tiling(np.array([block.shape[1]]), np.minimum(np.arange(comm.size + 1), 1), comm)
    return multiply(matrix, Tiles.from_dense(rows, columns, rows.mine, block), 0.0).dense()


def _evaluate(rule: _Rule, factors: tuple[Tiles, Tiles] | None) -> Tiles:
    """Run the kernel."""
    fields: list[Any] = []
    for weight, term in rule.plus:
        fields += [float(weight), term.record, None, None, None]
    if factors is None:
        left = right = rule.plus[0][1]
    else:
        left, right = factors
        ghosts = _ghost_rows(left, right)
        fields += [float(rule.factor), left.record, right.record, ghosts, right.rows.sizes]
    span, columns = left.span, right.columns
    task = Record(
        *(len(fields) // 5, span.start, len(span), len(columns.sizes), left.parts, rule.hermitian),
        *(Record(*fields), left.rows.sizes, columns.sizes, rule.mask and rule.mask.record),
        *(float(rule.drop), GEMM[left.parts], *columns.scratch),
    )
    bounds = np.empty(2, np.int64)
    call("tiles_bound", task, bounds)
    tiles, size = map(int, bounds)
    indptr, indices, starts = (np.empty(n, np.int64) for n in (len(span) + 1, tiles, tiles + 1))
    data, weights = np.empty(size, left.data.dtype), np.empty(tiles)
    out = Record(0, 0, None, indptr, indices, starts, data, weights)
    flops = call("tiles_sum", task, out, tiles)
    if flops < 0:
        raise MemoryError
    PETSc.Log.logFlops(flops)
    tiles = indptr[-1]
    arrays = indices[:tiles], starts[: tiles + 1], data[: starts[tiles]], weights[:tiles]
    return Tiles(left.rows, columns, span, indptr, *arrays)


def _ghost_rows(left: Tiles, right: Tiles) -> Record | None:
    """The rows of `right` that `left` needs from other ranks, fetched if any are new."""
    if right.comm.size == 1:
        return None
    foreign = (left.indices < right.span.start) | (left.indices >= right.span.stop)
    known, record = _ghosts.get(right, (np.empty(0, np.int64), None))
    wanted = np.union1d(known, left.indices[foreign]) if foreign.any() else known
    lacking = len(wanted) > len(known)
    counts, indices, data = fetch(right, wanted if lacking else wanted[:0])
    if lacking:
        starts = offsets(np.repeat(right.rows.sizes[wanted], counts) * right.columns.sizes[indices])
        record = Record(
            0, len(wanted), wanted, offsets(counts), indices, starts, data, norms(data, starts)
        )
        _ghosts[right] = wanted, record
    return record

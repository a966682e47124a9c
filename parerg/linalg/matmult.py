"""Products of distributed rows, sparse or dense, by PETSc's MatMatMult.

Each rank passes its own rows of both factors, those of the right one divided evenly. A long
product is made in pieces, so that its caller can be heard from in between.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from parerg.parallel.comm import alltoall, even_cuts, offsets, owners
from parerg.parallel.runtime import MPI, PETSc

Block: TypeAlias = sparse.csr_matrix | np.ndarray

PIECE = 2e8  # multiply-adds of AIJ x AIJ: about half a second
DENSE_GAIN, PANEL_GAIN = 30, 4  # the rates of dense x dense and AIJ x dense, in those of AIJ x AIJ
LONG_ROW = 16  # entries from which it pays to copy rows into dense tiles
TILE = 192

_pulse: ContextVar[Callable[[], None]] = ContextVar("pulse", default=lambda: None)


@contextmanager
def pulsing(pulse: Callable[[], None]) -> Iterator[None]:
    """Call `pulse`, on all ranks together, after each piece of each product made inside."""
    token = _pulse.set(pulse)
    try:
        yield
    finally:
        _pulse.reset(token)


def multiply(left: Block, right: Block, comm: MPI.Comm) -> Block:
    """This rank's rows of the product: dense if either factor is."""
    if 0 in (left.shape[1], right.shape[1]):
        return sparse.csr_matrix((left.shape[0], right.shape[1]), dtype=PETSc.ScalarType)
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return _by_panels(left, as_array(right), comm)
    return _by_slices(left, right, comm)


def transpose(local: np.ndarray, height: int, comm: MPI.Comm) -> np.ndarray:
    """This rank's rows of the transpose of a dense matrix with `height` rows in all."""
    # In Fortran order the columns that each rank is to get lie together.
    widths = np.diff(even_cuts(local.shape[1], comm.size))
    received = alltoall(comm, local.ravel(order="F"), widths * len(local))
    heights, mine = np.diff(even_cuts(height, comm.size)), widths[comm.rank]
    pieces = np.split(received, offsets(heights * mine)[1:-1])
    blocks = [piece.reshape(mine, h) for piece, h in zip(pieces, heights, strict=True)]
    return np.asfortranarray(np.hstack(blocks))


def as_array(block: Block) -> np.ndarray:
    """Local rows with their zeros, in the Fortran order of PETSc's dense matrices."""
    return np.asfortranarray(block if isinstance(block, np.ndarray) else block.toarray())


def selection(index: np.ndarray, n: int) -> sparse.csr_matrix:
    """The rows at `index` of the unit matrix of order n."""
    parts = np.ones(len(index), PETSc.ScalarType), index, np.arange(len(index) + 1)
    return sparse.csr_matrix(parts, shape=(len(index), n))


def compact(rows: sparse.csr_matrix) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The columns that hold entries, and `rows` without the others."""
    first = rows.indices.min(initial=rows.shape[1])
    relative = rows.indices - first
    used = np.zeros(relative.max(initial=-1) + 1, bool)
    used[relative] = True
    place = np.cumsum(used, dtype=rows.indices.dtype) - 1
    support = first + np.flatnonzero(used)
    parts = rows.data, place[relative], rows.indptr
    return support, sparse.csr_matrix(parts, shape=(rows.shape[0], len(support)))


def _by_slices(
    left: sparse.csr_matrix, right: sparse.csr_matrix, comm: MPI.Comm
) -> sparse.csr_matrix:
    """Sparse x sparse, for a slice of each rank's rows at a time.

    Where rows are long, the distributed product only brings the rows of `right` that the slice
    needs, and the arithmetic is left to dense tiles.
    """
    right_row = comm.allreduce(right.nnz) / left.shape[1]
    left_row = comm.allreduce(left.nnz) / max(comm.allreduce(left.shape[0]), 1)
    tiled = min(left_row, right_row) >= LONG_ROW
    slices = []
    with ExitStack() as stack:
        B = _mat(right, comm, stack)
        count = _pieces(left.nnz * right_row / (PANEL_GAIN if tiled else 1), comm)
        for start, stop in pairwise(even_cuts(left.shape[0], count)):
            rows = left[start:stop] if count > 1 else left
            if tiled:
                needed, rows = compact(rows)
                partners = _sparse_product(selection(needed, left.shape[1]), B, comm)
                tiles = range(0, rows.shape[0] or 1, TILE)
                slices += [_tile_product(rows[i : i + TILE], partners) for i in tiles]
            else:
                slices.append(_sparse_product(rows, B, comm))
            _pulse.get()()
    return sparse.vstack(slices, "csr") if len(slices) > 1 else slices[0]


def _sparse_product(rows: sparse.csr_matrix, B: PETSc.Mat, comm: MPI.Comm) -> sparse.csr_matrix:
    with ExitStack() as stack:
        C = _mat(rows, comm, stack).matMult(B)
        stack.callback(C.destroy)
        indptr, indices, values = C.getValuesCSR()
    return sparse.csr_matrix((values, indices, indptr), shape=(rows.shape[0], B.getSize()[1]))


def _tile_product(rows: sparse.csr_matrix, right: sparse.csr_matrix) -> sparse.csr_matrix:
    """A few rows of a product on this rank: dense on the columns that they reach, if few."""
    shape, comm = (rows.shape[0], right.shape[1]), MPI.COMM_SELF
    inner, a = compact(rows)
    outer, b = compact(right[inner])
    if b.nnz == 0:
        return sparse.csr_matrix(shape, dtype=PETSc.ScalarType)
    with ExitStack() as stack:
        if shape[0] * len(inner) * len(outer) > DENSE_GAIN * a.nnz * b.nnz / len(inner):
            c = _sparse_product(a, _mat(b, comm, stack), comm)
            return sparse.csr_matrix((c.data, outer[c.indices], c.indptr), shape=shape)
        # An array in C order is its transpose in PETSc's.
        C = _mat(b.toarray().T, comm, stack).matMult(_mat(a.toarray().T, comm, stack))
        stack.callback(C.destroy)
        tile = C.getDenseArray().T
        stored = tile != 0
        columns = np.broadcast_to(outer.astype(right.indices.dtype), tile.shape)
        parts = tile[stored], columns[stored], offsets(stored.sum(axis=1))
        return sparse.csr_matrix(parts, shape=shape)


def _by_panels(left: Block, right: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Anything x dense, for a panel of columns at a time.

    PETSc may copy all of a panel to each rank, so there are at least as many as ranks. Dense x
    dense is parallel BLAS-3 only as A B^T.
    """
    dense, width = isinstance(left, np.ndarray), right.shape[1]
    flip = dense and comm.size > 1
    work = left.size * width / (DENSE_GAIN if dense else PANEL_GAIN)
    shares = even_cuts(width, comm.size)
    cuts = np.union1d(shares, even_cuts(width, _pieces(work, comm)))
    if flip:
        right = transpose(right, left.shape[1], comm)
    result = np.empty((left.shape[0], width), np.dtype(PETSc.ScalarType), order="F")
    with ExitStack() as stack:
        A = _mat(left, comm, stack)
        for start, stop in pairwise(cuts):
            with ExitStack() as panel:
                if flip:
                    mine = owners(shares, start) == comm.rank
                    rows = right[start - shares[comm.rank] :][: (stop - start) * mine]
                    C = A.matTransposeMult(_mat(rows, comm, panel))
                else:
                    C = A.matMult(_mat(right[:, start:stop], comm, panel))
                panel.callback(C.destroy)
                result[:, start:stop] = C.getDenseArray()
            _pulse.get()()
    return result


def _pieces(work: float, comm: MPI.Comm) -> int:
    return comm.allreduce(int(work // PIECE) + 1, op=MPI.MAX)


def _mat(block: Block, comm: MPI.Comm, stack: ExitStack) -> PETSc.Mat:
    """Each rank's rows as one Mat, which lasts as long as `stack`."""
    size = (block.shape[0], PETSc.DETERMINE), (PETSc.DECIDE, block.shape[1])
    if isinstance(block, np.ndarray):
        array = np.asfortranarray(block, dtype=PETSc.ScalarType)
        mat = PETSc.Mat().createDense(size, array=array, comm=comm)
    else:
        block.sort_indices()
        indptr, indices = (np.asarray(i, PETSc.IntType) for i in (block.indptr, block.indices))
        values = np.asarray(block.data, PETSc.ScalarType)
        mat = PETSc.Mat().createAIJ(size, csr=(indptr, indices, values), comm=comm)
    stack.callback(mat.destroy)
    mat.assemble()
    return mat

"""Which of PETSc's products multiplies two distributed Mats, and in what pieces.

| factors | product |
|---|---|
| AIJ x AIJ, short rows | the distributed MatMatMult |
| AIJ x AIJ, long rows | MatCreateSubMatrices brings the rows needed, for dense MatMatMults |
| anything x dense | the distributed MatMatMult, for a panel of columns at a time |

A long product is made in pieces, so that its caller can be heard from in between.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise

import numpy as np
from scipy import sparse

from parerg.linalg.petsc.local import (
    as_array,
    compact,
    destroy_unused,
    is_dense,
    local_rows,
    new_mat,
    sorted_csr,
    sparse_rows,
    unit_rows,
)
from parerg.parallel.comm import alltoall, even_cuts, offsets, owners
from parerg.parallel.runtime import MPI, PETSc

PIECE = 2e8  # multiply-adds of AIJ x AIJ: about half a second
DENSE_GAIN, PANEL_GAIN = 30, 4  # the rates of dense x dense and AIJ x dense, in those of AIJ x AIJ
LONG_ROW = 24  # entries from which copying rows into dense patches was measured to pay
PATCH = 192  # rows: fewer repeat the copy of the right factor, and more multiply zeros

_pulse: ContextVar[Callable[[], None]] = ContextVar("pulse", default=lambda: None)


@contextmanager
def pulsing(pulse: Callable[[], None]) -> Iterator[None]:
    """Call `pulse`, on all ranks together, after each piece of each product made inside."""
    token = _pulse.set(pulse)
    try:
        yield
    finally:
        _pulse.reset(token)


def product(A: PETSc.Mat, B: PETSc.Mat, comm: MPI.Comm, negligible: float = 0.0) -> PETSc.Mat:
    """A B, dense if either factor is. A sparse one may lack entries up to `negligible` in size.

    If that is negative, it stores every entry that the factors' patterns can reach, even zeros.
    """
    destroy_unused(comm)
    (height, _), (inner, width) = A.getSize(), B.getSize()
    if 0 in (height, inner, width):
        return new_mat(sparse.csr_matrix((A.getLocalSize()[0], width)), comm, B.getLocalSize()[1])
    if is_dense(A) or is_dense(B):
        return _by_panels(A, B, comm)
    return _by_slices(A, B, comm, negligible)


def weighted_sum(factors: Sequence[float], terms: Sequence[PETSc.Mat]) -> sparse.csr_matrix:
    """This rank's rows of c_1 A_1 + c_2 A_2 + ..., for AIJ Mats, as one product.

    MatAXPY rebuilds the sum entry by entry for each term. The MatMatMult of (c_1, c_2, ...) with
    the stacked terms takes a quarter of that time for a long sum.
    """
    stack = sparse.vstack([local_rows(A) for A in terms], "csr")
    height, count = stack.shape[0] // len(terms), len(terms)
    if not stack.nnz:
        return stack[:height]
    columns = (np.arange(height)[:, None] + height * np.arange(count)).ravel()
    parts = np.tile(factors, height), columns, count * np.arange(height + 1)
    weights = sorted_csr(*parts, (height, stack.shape[0]))
    return local_rows(new_mat(weights, MPI.COMM_SELF).matMult(new_mat(stack, MPI.COMM_SELF)))


def product_minus(A: PETSc.Mat, B: PETSc.Mat, C: PETSc.Mat, comm: MPI.Comm) -> PETSc.Mat:
    """A B - C, for square matrices that are divided alike.

    A sparse MatAXPY would take longer than the product. Where A's rows are long, C is subtracted
    as the product's patches are joined. Where they are short, the whole is one product of (A, -1)
    with B stacked on C, where each rank's rows of C follow its rows of B.
    """
    n, rows = A.getSize()[0], A.getLocalSize()[0]
    if any(map(is_dense, (A, B, C))):
        result = product(A, B, comm)
        if is_dense(C) and not is_dense(result):
            result = new_mat(as_array(local_rows(result)), comm)
        result.axpy(-1.0, C)
        return result
    if comm.allreduce(stored_entries(A)) >= LONG_ROW * n:
        destroy_unused(comm)
        AB = _sliced_rows(A, B, comm, 0.0, *_slicing(A, B, comm, 0.0))
        return new_mat(AB - local_rows(C), comm)
    cuts, a = A.getOwnershipRanges().astype(np.int64), sparse_rows(A)
    left = sorted_csr(a.data, a.indices + cuts[owners(cuts, a.indices)], a.indptr, (rows, 2 * n))
    left -= unit_rows(2 * cuts[comm.rank] + rows + np.arange(rows), 2 * n)
    stack = sparse.vstack([local_rows(B), local_rows(C)], "csr")
    return product(new_mat(left, comm, 2 * rows), new_mat(stack, comm), comm)


def dense_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b for two arrays of this rank, by the MatMatMult of dense matrices."""
    if 0 in (*a.shape, *b.shape):
        return np.zeros((len(a), b.shape[1]), PETSc.ScalarType)
    if not (a.flags.f_contiguous or b.flags.f_contiguous):
        return dense_product(b.T, a.T).T  # An array in C order is its transpose in PETSc's.
    destroy_unused(MPI.COMM_SELF)
    return local_rows(new_mat(a, MPI.COMM_SELF).matMult(new_mat(b, MPI.COMM_SELF)))


def fetch_rows(A: PETSc.Mat, index: np.ndarray) -> sparse.csr_matrix:
    """The ascending rows `index` of an AIJ Mat, which each rank chooses for itself. Collective."""
    rows = PETSc.IS().createGeneral(index.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(A.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
    return local_rows(A.createSubMatrices([rows], [columns])[0])


def transposed(A: PETSc.Mat, comm: MPI.Comm) -> PETSc.Mat:
    """A^T. PETSc would send the entries of a distributed dense matrix one by one."""
    if comm.size == 1 or not is_dense(A):
        return A.transpose(PETSc.Mat())
    heights, widths = np.diff(A.getOwnershipRanges()), np.diff(A.getOwnershipRangesColumn())
    height, width = A.getLocalSize()
    # In Fortran order the columns that each rank is to get lie together.
    received = alltoall(comm, local_rows(A).ravel(order="F"), widths.astype(np.int64) * height)
    pieces = np.split(received, offsets(heights.astype(np.int64) * width)[1:-1])
    blocks = [piece.reshape(width, h) for piece, h in zip(pieces, heights, strict=True)]
    return new_mat(np.hstack(blocks), comm, height)


def stored_entries(A: PETSc.Mat) -> int:
    """The number of entries that this rank stores."""
    if is_dense(A):
        return A.getLocalSize()[0] * A.getSize()[1]
    return int(A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])


def _by_slices(A: PETSc.Mat, B: PETSc.Mat, comm: MPI.Comm, negligible: float) -> PETSc.Mat:
    """AIJ x AIJ, whole if that is short work."""
    count, patches = _slicing(A, B, comm, negligible)
    if count == 1 and not patches:
        C = A.matMult(B)
        _pulse.get()()
        return C
    rows = _sliced_rows(A, B, comm, negligible, count, patches)
    return new_mat(rows, comm, B.getLocalSize()[1])


def _slicing(A: PETSc.Mat, B: PETSc.Mat, comm: MPI.Comm, negligible: float) -> tuple[int, bool]:
    """The number of slices, and whether they are multiplied in dense patches."""
    left_row, right_row = (comm.allreduce(stored_entries(M)) / M.getSize()[0] for M in (A, B))
    patches = min(left_row, right_row) >= LONG_ROW and negligible >= 0
    return _pieces(stored_entries(A) * right_row / (PANEL_GAIN if patches else 1), comm), patches


def _sliced_rows(
    A: PETSc.Mat, B: PETSc.Mat, comm: MPI.Comm, negligible: float, count: int, patches: bool
) -> sparse.csr_matrix:
    """This rank's rows of AIJ x AIJ, in the slices that `_slicing` has chosen."""
    left, slices = local_rows(A), []
    for start, stop in pairwise(even_cuts(left.shape[0], count)):
        rows = left[start:stop] if count > 1 else left
        if patches:
            needed, rows = compact(rows)
            right = fetch_rows(B, needed)
            starts = range(0, rows.shape[0] or 1, PATCH)
            slices += [_patch(rows[i : i + PATCH], right, negligible) for i in starts]
        else:
            slices.append(local_rows(new_mat(rows, comm, A.getLocalSize()[1]).matMult(B)))
            destroy_unused(comm)
        _pulse.get()()
    return sparse.vstack(slices, "csr")


def _patch(
    rows: sparse.csr_matrix, right: sparse.csr_matrix, negligible: float
) -> sparse.csr_matrix:
    """A few rows of a product on this rank: dense on the columns that they reach, if few."""
    shape = rows.shape[0], right.shape[1]
    inner, a = compact(rows)
    outer, b = compact(right[inner])
    if b.nnz == 0:
        return sparse.csr_matrix(shape, dtype=PETSc.ScalarType)
    if shape[0] * len(inner) * len(outer) > DENSE_GAIN * a.nnz * b.nnz / len(inner):
        c = sparse_rows(new_mat(a, MPI.COMM_SELF).matMult(new_mat(b, MPI.COMM_SELF)))
        return sorted_csr(c.data, outer[c.indices], c.indptr, shape)
    patch = dense_product(b.toarray().T, a.toarray().T).T
    stored = ~(abs(patch) <= negligible)  # NaN stays, to be found
    columns = np.broadcast_to(outer.astype(right.indices.dtype), patch.shape)
    return sorted_csr(patch[stored], columns[stored], offsets(stored.sum(axis=1)), shape)


def _by_panels(A: PETSc.Mat, B: PETSc.Mat, comm: MPI.Comm) -> PETSc.Mat:
    """Anything x dense, for a panel of columns at a time.

    PETSc may copy all of a panel to each rank, so there are at least as many as ranks. Dense x
    dense is parallel BLAS-3 only as A B^T.
    """
    width, own_columns = B.getSize()[1], B.getLocalSize()[1]
    if not is_dense(B):
        B = new_mat(as_array(local_rows(B)), comm, own_columns)
    work = stored_entries(A) * width / (DENSE_GAIN if is_dense(A) else PANEL_GAIN)
    shares = B.getOwnershipRangesColumn()
    cuts = np.union1d(shares, even_cuts(width, _pieces(work, comm)))
    flip = is_dense(A) and comm.size > 1
    right = local_rows(transposed(B, comm) if flip else B)
    result = np.empty((A.getLocalSize()[0], width), PETSc.ScalarType, order="F")
    for start, stop in pairwise(cuts):
        if flip:
            mine = owners(shares, start) == comm.rank
            rows = right[start - shares[comm.rank] :][: (stop - start) * mine]
            C = _times_transpose(A, new_mat(rows, comm, A.getLocalSize()[1]))
        else:
            C = A.matMult(new_mat(right[:, start:stop], comm))
        result[:, start:stop] = local_rows(C)
        del C
        if len(cuts) > 2:
            destroy_unused(comm)
        _pulse.get()()
    return new_mat(result, comm, own_columns)


def _times_transpose(A: PETSc.Mat, B: PETSc.Mat) -> PETSc.Mat:
    """A B^T for distributed dense Mats, with the flops that PETSc leaves out of its own log."""
    event, before = (
        PETSc.Log.Event("MatMatTrnMultNum", PETSc.Log.Class("Matrix")),
        PETSc.Log.getFlops(),
    )
    with event:
        C = A.matTransposeMult(B)
        if PETSc.Log.getFlops() == before:
            PETSc.Log.logFlops(2.0 * stored_entries(A) * B.getSize()[0])
    return C


def _pieces(work: float, comm: MPI.Comm) -> int:
    return comm.allreduce(int(work // PIECE) + 1, op=MPI.MAX)

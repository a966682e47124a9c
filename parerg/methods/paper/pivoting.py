"""Column pivoting of a distributed matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from parerg.linalg.petsc.local import LocalRows, as_array
from parerg.linalg.petsc.matrix import Matrix
from parerg.parallel.runtime import MPI

BATCH = 384  # candidates in a round: their dense Gram matrix goes to rank 0
SLACK = 0.7  # of the largest pivot: at this, the count is within 5% of that of strict pivoting
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, are the most evenly spread


def pivot_columns(
    G: Matrix,
    cut: float,
    floor: float = 0.0,
    on_round: Callable[[float], None] = lambda fraction: None,
) -> np.ndarray:
    """The ascending indices of the columns that QR with column pivoting keeps.

    A column's pivot is its distance from the span of those chosen before. Columns are kept while
    it exceeds both `cut` times the first and `floor`. The squared pivots are those of the
    Cholesky factorisation G* G = L L*, whose rows stay on the ranks that own them.

    Any pivot within `SLACK` of the largest will do, so one round takes many, from `BATCH`
    candidates spread over the matrix. The choice does not depend on the number of ranks.
    """
    comm, drop = G.comm, 1e-5 * cut**2
    gram = (G.adjoint() @ G).pruned(drop)
    M = gram.local if gram.dense else sparse.csc_matrix(gram.local)
    L, residual = M[:, :0], gram.diagonal()
    mine = gram.start + np.arange(len(residual))
    first = largest = comm.allreduce(residual.max(initial=0.0), op=MPI.MAX)
    last = max(cut**2 * first, floor**2)
    chosen = [np.empty(0, np.int64)]
    while largest > last:
        threshold = max(SLACK**2 * largest, last)
        batch = _spread(np.concatenate(comm.allgather(_spread(mine[residual >= threshold]))))
        here = np.isin(batch, mine)
        rows = batch[here] - gram.start
        L_batch = _collect(L[rows], here, comm)
        M_batch = _collect(M[:, batch][rows], here, comm)
        choice = None
        if comm.rank == 0:
            choice = _choose(as_array(M_batch - L_batch @ L_batch.conj().T), threshold)
        taken, pivots, inverse = comm.bcast(choice)
        schur = M[:, batch[taken]] - L @ L_batch[taken].conj().T
        if gram.dense:
            new = schur @ inverse
            L = np.hstack([L, new])
            residual -= (abs(new) ** 2).sum(axis=1)
        else:
            new = schur @ _thinned(inverse, drop / np.sqrt(first))
            new = _thinned(new, drop * np.sqrt(first))
            L = sparse.hstack([L, new], format="csc")
            residual -= abs(new).power(2) @ np.ones(len(taken))
        # The root's values settle disagreements of rounding, so that every round gets further.
        residual[rows] = pivots[here]
        chosen.append(batch[taken])
        largest = comm.allreduce(residual.max(initial=0.0), op=MPI.MAX)
        on_round(float(np.log(first / max(largest, last)) / np.log(first / last)))
    return np.sort(np.concatenate(chosen))


def _spread(index: np.ndarray) -> np.ndarray:
    """The first `BATCH` indices, in a fixed order that keeps neighbours far apart."""
    return index[np.lexsort((index, index * GOLDEN % 1))[:BATCH]]


def _collect(rows: LocalRows, here: np.ndarray, comm: MPI.Comm) -> LocalRows:
    """On every rank, the batch's rows, of which this rank has those marked `here`."""
    places, blocks = zip(*comm.allgather((np.flatnonzero(here), rows)), strict=True)
    stacked = np.vstack(blocks) if isinstance(rows, np.ndarray) else sparse.vstack(blocks, "csr")
    return stacked[np.argsort(np.concatenate(places))]


def _choose(M: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cholesky steps on each column in turn whose squared pivot reaches `threshold`.

    Returns those columns, the squared pivots that remain, and the inverse of their factor L*.
    """
    L, pivots = np.zeros_like(M), M.diagonal().real.copy()
    taken: list[int] = []
    for j in range(len(M)):
        if pivots[j] >= threshold:
            k = len(taken)
            L[:, k] = (M[:, j] - L[:, :k] @ L[j, :k].conj()) / np.sqrt(pivots[j])
            pivots -= abs(L[:, k]) ** 2
            pivots[j] = 0.0
            taken.append(j)
    k = len(taken)
    inverse = solve_triangular(L[taken, :k].conj().T, np.eye(k)) if k else L[:0, :0]
    return np.array(taken, dtype=np.int64), pivots, inverse


def _thinned(block: LocalRows, smallest: float) -> sparse.csc_matrix:
    """By columns, without the entries below `smallest`."""
    thin = sparse.csc_matrix(block)
    thin.data[abs(thin.data) < smallest] = 0
    thin.eliminate_zeros()
    return thin

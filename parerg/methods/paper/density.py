"""The entries of rho: the sum of W_n Delta_n W_n*, with W_n = Z U_0 ... U_(n-1)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parerg.linalg.petsc.local import as_array, compact
from parerg.linalg.petsc.matrix import Matrix
from parerg.linalg.rows import Rows
from parerg.methods.paper.foe import Expansion
from parerg.methods.paper.progress import Progress
from parerg.methods.paper.telescope import Term

CHUNK = 128  # rows whose entries come from one dense product


def density(
    terms: Sequence[Term],
    deltas: Sequence[np.ndarray],
    pattern: Rows,
    drop: float,
    mask: Matrix | None,
    progress: Progress,
) -> Rows:
    """rho on `pattern`. A row of W_n is short, while rho itself has no end to its range."""
    wanted = Matrix.from_rows(pattern.with_values(np.ones(pattern.local.nnz)))
    kept = progress.kept
    if "rho" not in kept:
        W = terms[0].Z or Matrix.identity(pattern.n, pattern.comm)
        kept.update(rho=wanted * 0.0, W=W, level=0)
    for n in range(kept["level"], len(terms)):
        term, W = terms[n], kept["W"]
        progress.title = f"density, level {n}"
        progress.tick("Delta")
        if term.vectors is not None:
            W = W @ term.vectors
            left = W.with_local(as_array(W.local) * deltas[n])
        else:
            assert term.H_s is not None
            left = W @ Expansion(term.H_s, term.order, drop, mask).series(
                deltas[n], "Delta", progress
            )
        local = kept["rho"].local
        local.data += sampled_product(left, W, wanted)
        below = None if term.U is None else (W @ term.U).pruned(drop)
        kept.update(rho=wanted.with_local(local), W=below, level=n + 1)
    rho, start = sparse.coo_matrix(kept["rho"].local), wanted.start
    row, column = rho.row.astype(np.int64) + start, rho.col
    both = np.r_[row, column], np.r_[column, row], np.r_[rho.data, rho.data.conj()] / 2
    return Rows.from_entries(pattern.n, *both, pattern.comm, pattern.cuts)


def sampled_product(A: Matrix, B: Matrix, wanted: Matrix) -> np.ndarray:
    """The entries of A B* on this rank's part of a sparse pattern, in its storage order."""
    pattern = sparse.csr_matrix(wanted.local)
    needed, place = np.unique(pattern.indices, return_inverse=True)
    rows, partners = A.local, B.fetch(needed)
    values = np.zeros(pattern.nnz, partners.dtype)
    for start in range(0, pattern.shape[0], CHUNK):
        indptr = pattern.indptr[start : start + CHUNK + 1]
        span = slice(indptr[0], indptr[-1])
        columns, column = np.unique(place[span], return_inverse=True)
        a, b = rows[start : start + CHUNK], partners[columns]
        if not isinstance(b, np.ndarray):
            support, b = compact(b)
            a = a[:, support]
        row = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        values[span] = (as_array(a) @ as_array(b).conj().T)[row, column]
    return values

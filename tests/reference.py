"""Test matrices, dense LAPACK's answers, and the accuracy promise as one check."""

import numpy as np
from scipy import sparse

from parerg.linalg.comm import even_cuts
from parerg.linalg.rows import Rows


def chain(n, disorder=0.0, seed=0):
    """An open chain with on-site energy 2 and hopping -1."""
    onsite = 2 + disorder * (np.random.default_rng(seed).random(n) - 0.5)
    return sparse.csr_matrix(sparse.diags(onsite) - sparse.eye(n, k=1) - sparse.eye(n, k=-1))


def random_hermitian(n, seed=0, reach=3, dtype=float):
    """A band matrix of normal random entries."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if dtype is complex else 0)
    A = np.triu(np.tril(A, reach), -reach)
    return sparse.csr_matrix((A + A.conj().T) / 2)


def random_overlap(n, seed=1, dtype=float):
    """A positive definite band matrix with a condition number of a few."""
    A = random_hermitian(n, seed, 2, dtype)
    return sparse.csr_matrix(sparse.identity(n) + 0.8 * A / abs(A).sum(axis=1).max())


def distribute(matrix, comm):
    """A matrix that every rank holds, as `Rows`."""
    start, stop = even_cuts(matrix.shape[0], comm.size)[comm.rank : comm.rank + 2]
    return Rows.from_local(sparse.csr_matrix(matrix)[start:stop], comm)

"""Spectral bounds enclose LAPACK's spectrum, and tightly."""

import numpy as np
import pytest
from scipy import sparse

from parerg.numerics.bounds import LONG_RUN, spectrum_ends
from tests.reference import chain, distribute, random_hermitian

pytestmark = pytest.mark.collective

MATRICES = {
    "one site": lambda: sparse.csr_matrix([[3.0]]),
    "two sites": lambda: chain(2),
    "zero": lambda: sparse.csr_matrix((300, 300)),
    "zero width": lambda: -7 * sparse.identity(300),
    "two levels": lambda: sparse.block_diag([[[1.0, 1.0], [1.0, -1.0]]] * 150),
    "diagonal": lambda: sparse.diags(np.arange(300) % 3 * 1.0),
    "chain": lambda: chain(400),
    "just too large to diagonalise": lambda: random_hermitian(101),
    "random": lambda: random_hermitian(400),
    "lone level": lambda: sparse.block_diag([random_hermitian(400), [[9.0]]]),
    "joules": lambda: 1.6e-19 * random_hermitian(300),
    "far zero": lambda: random_hermitian(300) + 1e7 * sparse.identity(300),
}


def measure(matrix, comm, **options):
    ends = spectrum_ends(distribute(matrix, comm), **options)
    assert spectrum_ends(distribute(matrix, comm), **options) == ends == comm.bcast(ends)
    return ends


@pytest.mark.parametrize("name", MATRICES)
def test_bounds_enclose_the_spectrum(name, comm):
    H = MATRICES[name]()
    _, (low, high) = measure(H, comm)
    first, last = np.linalg.eigvalsh(H.toarray())[[0, -1]]
    assert low < first <= last < high
    assert high - low <= 1.02 * (last - first) + 1e-13 * (abs(last) or 1)


@pytest.mark.parametrize("hop", [0.2, 0.49, 0.6])
def test_overlap_bounds(hop, comm):
    S = sparse.diags([hop, 1, hop], [-1, 0, 1], shape=(300, 300))
    (lowest, _), (_, highest) = measure(S, comm, runs=(LONG_RUN,))
    reach = 2 * hop * np.cos(np.pi / 301)
    assert 1 - reach - 1e-12 <= lowest <= 1 - reach + 2e-3
    assert 1 + reach <= highest <= 1.02 * (1 + reach)

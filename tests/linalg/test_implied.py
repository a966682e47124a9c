import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from parerg.linalg.chebyshev.implied import SeriesRows
from tests.methods.folded.matrices import lattice, with_flux
from tests.reference import random_hermitian

BOUNDS = -9.0, 11.0
SHEET = lattice(9, 8, disorder=1.0)


@pytest.mark.parametrize("order", [1, 2, 300])
@pytest.mark.parametrize("rows", [slice(0, 72), slice(7, 50), slice(5, 6), slice(9, 9)])
@pytest.mark.parametrize(
    "H", [SHEET, with_flux(SHEET), random_hermitian(72), sparse.identity(72, format="csr")]
)
def test_against_lapack(H, rows, order):
    series = np.random.default_rng(0).normal(size=order + 1)
    energies, V = np.linalg.eigh(H.toarray())
    T = np.einsum(
        "ie,ek,je->ijk", V, chebvander((energies - 1) / 10, order), V.conj(), optimize=True
    )
    wanted = H[rows].sorted_indices()
    row = np.repeat(np.arange(wanted.shape[0]), np.diff(wanted.indptr))
    terms = T[rows.start + row, wanted.indices]

    found = SeriesRows(wanted, rows.start, BOUNDS, series)
    for piece in np.array_split(found.needed, 3):
        entries = np.flatnonzero(np.isin(row, piece))
        found.add(entries, terms[entries])
    values, traces = found.finished()
    assert np.allclose(values, terms @ series, rtol=0, atol=1e-10)
    assert np.allclose(traces, np.trace(T[rows, rows]).real, rtol=0, atol=1e-10)


def test_one_of_two_sublattices_is_enough():
    assert len(SeriesRows(SHEET, 0, BOUNDS, np.ones(3)).needed) == 36

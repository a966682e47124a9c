import numpy as np
import pytest
from scipy import sparse

from parerg.linalg.graph.partition import bisection, by_locality, cuthill_mckee
from tests.methods.folded.matrices import lattice, pieces, shuffled
from tests.reference import dense, distribute, random_hermitian

pytestmark = pytest.mark.collective


def broken_bonds(matrix, size):
    """The share of the hops that leave a range of `size` rows."""
    row, column, _ = matrix.entries()
    return matrix.comm.allreduce(
        int((row // size != column // size).sum())
    ) / matrix.comm.allreduce(len(row))


@pytest.mark.parametrize(
    ("shape", "periodic", "ideal", "ordering"),
    [
        ((6000,), False, 2 / 256, bisection),
        ((6000,), False, 2 / 256, cuthill_mckee),
        ((1500, 4), True, 8 / 512, bisection),
        ((72, 72), False, 4 * 128**0.5 / 512, bisection),
    ],
)
def test_shuffled_lattices_come_back_in_compact_pieces(shape, periodic, ideal, ordering, comm):
    limit = 2.2 * ideal  # a breadth-first front runs diagonally, and cuts two bonds a site
    rows = distribute(shuffled(lattice(*shape, periodic=periodic)), comm)
    ordered = by_locality(rows, ordering).matrix(rows)
    assert broken_bonds(rows, 128) > 0.9
    assert broken_bonds(ordered, 128) < limit
    assert np.diff(ordered.cuts).max() < 1.1 * rows.n / comm.size
    row, column, _ = ordered.entries()
    foreign = (column < ordered.start) | (column >= ordered.start + ordered.local.shape[0])
    assert foreign.sum() < limit / 2 * len(row)


@pytest.mark.parametrize(
    "matrix",
    [
        shuffled(pieces(1600)),
        random_hermitian(90, reach=90),
        sparse.csr_matrix((2, 2)),
        sparse.identity(2000),
    ],
    ids=["pieces", "dense", "empty", "diagonal"],
)
@pytest.mark.parametrize("ordering", [bisection, cuthill_mckee])
def test_renumbering_is_a_permutation_with_an_inverse(matrix, ordering, comm):
    rows = distribute(matrix, comm)
    numbering = by_locality(rows, ordering)
    target = np.concatenate(comm.allgather(numbering.target))
    assert sorted(target) == list(range(rows.n))
    ordered = numbering.matrix(rows)
    assert np.array_equal(dense(ordered)[np.ix_(target, target)], dense(matrix))
    assert np.array_equal(dense(numbering.inverse().matrix(ordered)), dense(matrix))

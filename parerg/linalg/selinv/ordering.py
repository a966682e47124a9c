"""The order of elimination: nested dissection by METIS, or end to end along a wire."""

from collections.abc import Iterator

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# Along a wire each row costs the square of the band width. METIS takes about as long as this
# width would for all poles, so it cannot gain on a thinner one.
THIN = 16
# Dissection costs a few times a separator's cube, and the band n times its square. So the band
# can win only where the sample is this many times longer than wide.
LONG = 8
MOST_ENTRIES = int(np.iinfo(pymetis.zero_copy_dtype()).max)  # conda-forge builds it with 32 bits


def candidates(graph: sparse.csr_matrix, ranks: int) -> Iterator[np.ndarray]:
    """One or two orders that may be the fastest. `graph` is symmetric, with a full diagonal."""
    n = graph.shape[0]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int32)
    position = np.empty(n, np.int32)
    position[order] = np.arange(n, dtype=np.int32)
    reach = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    width = float(np.sqrt(np.mean(np.square(position - reach, dtype=float))))
    full = graph.nnz > n * n / 2
    if width <= THIN or LONG * width <= n or full:
        yield order if ranks == 1 or full else _cut_wire(graph, order, position, ranks)
    if width > THIN and not full:
        yield _nested_dissection(graph)


def _nested_dissection(graph: sparse.csr_matrix) -> np.ndarray:
    """Karypis and Kumar, SIAM J. Sci. Comput. 20, 359 (1998)."""
    n, kind = graph.shape[0], pymetis.zero_copy_dtype()
    off_diagonal = graph.indices != np.repeat(np.arange(n, dtype=np.int32), np.diff(graph.indptr))
    starts = graph.indptr.astype(kind) - np.arange(n + 1, dtype=kind)
    adjacency = pymetis.CSRAdjacency(starts, graph.indices[off_diagonal].astype(kind))
    return np.array(pymetis.nested_dissection(adjacency)[0], np.int32)


def _cut_wire(
    graph: sparse.csr_matrix, order: np.ndarray, position: np.ndarray, ranks: int
) -> np.ndarray:
    """A piece of the wire for each rank, and then the cross sections between the pieces.

    The last piece is taken backward, so that both ends move inward and carry no boundary along.
    The cross sections come in the order of a binary tree.
    """
    n = len(order)
    along = np.arange(n)
    piece = along * ranks // n
    last_neighbour = np.maximum.reduceat(position[graph.indices], graph.indptr[:-1])[order]
    in_section = piece[last_neighbour] > piece
    height = np.where(in_section, (piece + 1) & -(piece + 1), 0)
    direction = np.where(piece == ranks - 1, -along, along)
    return order[np.lexsort((direction, piece, height))]

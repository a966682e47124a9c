"""Clumps: small groups of strongly coupled rows, such as a molecule or a cube of eight sites."""

import numpy as np
from scipy import sparse

from parerg.linalg.blocks import Tiling
from parerg.linalg.kernels import call
from parerg.linalg.rows import Rows
from parerg.parallel.comm import joined, offsets

LONG_ROW = 16  # entries: from this length on, rows are multiplied clump by clump
CLUMP = 8  # rows at most: one vector of AVX-512, and 2 x 2 x 2 sites of a lattice
# A row stays out of a clump if its sum of |H_ij|^2 with it is below this share of what the
# members brought. That parts molecules, and lets a lattice's clumps grow to their full size.
WEAK = 0.1


def clumps(graph: sparse.csr_matrix) -> np.ndarray:
    """Return the clump of each vertex of a local graph whose values are couplings |H_ij|^2."""
    clump, weights = np.empty(graph.shape[0], np.int32), graph.data.astype(float, copy=False)
    pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    if call("graph_clumps", len(clump), *pattern, weights, CLUMP, WEAK, clump):
        raise MemoryError
    return (np.cumsum(np.bincount(clump) > 0, dtype=np.int32) - 1)[clump]


def clumps_of(H: Rows) -> np.ndarray:
    """Return the clump of each of this rank's rows. No clump spans two ranks."""
    own = H.local[:, H.start : H.start + H.local.shape[0]] if H.comm.size > 1 else H.local
    sizes = abs(own.data)
    squares = (sizes / (sizes.max(initial=0) or 1)) ** 2
    return clumps(sparse.csr_matrix((squares, own.indices, own.indptr), own.shape))


def clump_tiling(H: Rows) -> Tiling:
    """Return tiles that are the clumps of H, as far as their rows are consecutive. Collective.

    Pieces of clumps are joined while they fit, since a small tile costs as much as a full one.
    """
    tiles: list[int] = []
    for run in np.diff(np.flatnonzero(np.diff(clumps_of(H), prepend=-1, append=-1))).tolist():
        if tiles and tiles[-1] + run <= CLUMP:
            tiles[-1] += run
        else:
            tiles.append(run)
    sizes = np.array(tiles, np.int64)
    return Tiling(joined(H.comm, sizes), offsets(H.comm.allgather(len(sizes))), H.comm)


def merged(graph: sparse.csr_matrix, clump: np.ndarray, column: np.ndarray) -> sparse.csr_matrix:
    """Return the sums of the entries between clumps. `column` is the clump at each entry's end."""
    rows, width = len(clump), int(column.max(initial=-1)) + 1
    shape = int(clump.max(initial=-1)) + 1, rows
    members = sparse.csr_matrix((np.ones(rows), (clump, np.arange(rows))), shape)
    total = members @ sparse.csr_matrix((graph.data, column, graph.indptr), (rows, width))
    total.sort_indices()
    return total

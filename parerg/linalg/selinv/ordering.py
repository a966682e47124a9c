"""The order of elimination: end to end along a wire, or nested dissection.

Cuts along the contours of distance (c/dissect.c) suit a lattice, with or without defects, and take
a tenth of METIS's time. METIS suits any graph. The order with the least predicted time is taken.
"""

import signal

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from parerg.linalg.selinv import native
from parerg.linalg.selinv.tree import Outline, ordered_graph

# Along a wire each row costs the square of the band width. No dissection gains on a thinner one.
THIN = 16
# Dissection costs a few times a separator's cube, and the band n times its square. So the band
# can win only where the sample is this many times longer than wide.
LONG = 8
MOST_ENTRIES = int(np.iinfo(pymetis.zero_copy_dtype()).max)  # conda-forge builds it with 32 bits
METIS_PER_ROW, METIS_PER_ENTRY = 4e-6, 6e-8  # seconds, on the core of tree.py's figures
# METIS is tried if it takes less than this share of a batch, and so some 3% of a run.
CHEAP_METIS = 0.2
# Else it is tried on one of so many regions first. Contours do as well there as METIS on a lattice,
# and take 1.1 to 2 times its multiplications in an amorphous sample. The whole sample then gains
# more than the region: so much excess there repays METIS for each batch that it takes.
REGIONS, REPAYING = 16, 0.1


def fastest_outline(graph: sparse.csr_matrix, ranks: int) -> Outline:
    """The fronts of the best order. `graph` is symmetric, with a full diagonal."""
    n, outlines = graph.shape[0], []
    order, position, width = _band(graph)
    if graph.nnz > n * n / 2:
        return Outline.of(graph, order)
    if width <= THIN or LONG * width <= n:
        along = order if ranks == 1 else _cut_wire(graph, order, position, ranks)
        outlines.append(Outline.of(graph, along))
    if width <= THIN:
        return outlines[0]
    dissected = _by_contours(graph)
    best = min([*outlines, Outline.of(graph, dissected)], key=Outline.seconds)
    batches = (METIS_PER_ROW * n + METIS_PER_ENTRY * graph.nnz) / (best.seconds() / ranks)
    if batches < CHEAP_METIS or _excess_in_a_region(graph, dissected) > REPAYING * batches:
        return min(best, Outline.of(graph, _by_metis(graph)), key=Outline.seconds)
    return best


def _band(graph: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, float]:
    """The reverse Cuthill-McKee order, its inverse, and the band's root mean square width."""
    n = graph.shape[0]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int32)
    position = np.empty(n, np.int32)
    position[order] = np.arange(n, dtype=np.int32)
    reach = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    return order, position, float(np.sqrt(np.mean(np.square(position - reach, dtype=float))))


def _by_contours(graph: sparse.csr_matrix) -> np.ndarray:
    order = np.arange(graph.shape[0], dtype=np.int32)
    if native.call("dissect", ordered_graph(graph, order)) == native.OUT_OF_MEMORY:
        raise MemoryError
    return order


def _excess_in_a_region(graph: sparse.csr_matrix, dissected: np.ndarray) -> float:
    """The relative excess of our multiplications over METIS's.

    The first rows of a dissected order make up a region, and are a dissection of it.
    """
    rows = dissected[: len(dissected) // REGIONS + 1]
    region = graph[rows][:, rows]
    ours, theirs = (Outline.of(region, o) for o in (np.arange(len(rows)), _by_metis(region)))
    return ours.multiplications() / theirs.multiplications() - 1


def _by_metis(graph: sparse.csr_matrix) -> np.ndarray:
    """Karypis and Kumar, SIAM J. Sci. Comput. 20, 359 (1998)."""
    n, kind = graph.shape[0], pymetis.zero_copy_dtype()
    off_diagonal = graph.indices != np.repeat(np.arange(n, dtype=np.int32), np.diff(graph.indptr))
    starts = graph.indptr.astype(kind) - np.arange(n + 1, dtype=kind)
    adjacency = pymetis.CSRAdjacency(starts, graph.indices[off_diagonal].astype(kind))
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        return np.array(pymetis.nested_dissection(adjacency)[0], np.int32)
    except RuntimeError:
        # METIS handles SIGABRT, which it raises for lack of memory, and SIGTERM. It jumps out of
        # its handler, which leaves the signal blocked, and so tells which one it was.
        if signal.SIGABRT in signal.pthread_sigmask(signal.SIG_SETMASK, blocked) - blocked:
            raise MemoryError from None
    signal.raise_signal(signal.SIGTERM)  # for the program's own handler
    return _by_contours(graph)  # It is quick, and the program is about to stop.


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

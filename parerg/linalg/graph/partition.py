"""Renumbers rows so that neighbours in a matrix's graph are close, and share a rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.graph.clumps import CLUMP, LONG_ROW, clumps, merged
from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.kernels import call
from parerg.linalg.petsc.local import new_mat
from parerg.linalg.rows import Rows
from parerg.parallel.comm import Lookup, even_cuts, offsets, owners, route
from parerg.parallel.runtime import MPI

LEAF = 16  # rows: a range of so many is a compact piece of the graph
STRONG_HOPS = 24  # a row's share of the hops that describe the geometry; weaker ones blur it
SMALL_CUT = 1e-3  # the given ownership stays if it cuts no more than this fraction of the hops
CLUSTERS_PER_RANK = 256  # in the graph that rank 0 divides: enough to even out the shares

# The vertices of a local graph in a compact order, given the size of ranges that may be unordered.
Ordering = Callable[[sparse.csr_matrix, int], np.ndarray]


@dataclass(frozen=True)
class Renumbering:
    """The new number `target` of each of this rank's rows, with the old and new ownership."""

    target: np.ndarray
    old_cuts: np.ndarray
    cuts: np.ndarray
    comm: MPI.Comm

    def matrix(self, matrix: Rows) -> Rows:
        """The matrix with its rows and columns renumbered."""
        return self.placed(matrix, *_Graph(matrix).ends(self.target))

    def placed(self, matrix: Rows, row: np.ndarray, column: np.ndarray) -> Rows:
        """The same, given the new `row` and `column` of each entry."""
        return Rows.from_entries(matrix.n, row, column, matrix.local.data, self.comm, self.cuts)

    def array(self, values: np.ndarray) -> np.ndarray:
        """The array with its rows renumbered."""
        target, values = route(self.comm, owners(self.cuts, self.target), self.target, values)
        result = np.empty_like(values)
        result[target - self.cuts[self.comm.rank]] = values
        return result

    def inverse(self) -> Renumbering:
        """The way back."""
        old = np.arange(*self.old_cuts[self.comm.rank : self.comm.rank + 2])
        return Renumbering(self.array(old), self.cuts, self.old_cuts, self.comm)


class _Graph:
    """A matrix's entries as hops between its rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.comm = rows, rows.comm
        self._ghosts, self._columns = Ghosts.of_columns(rows)

    def ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What an array by local row holds at the start and at the end of each hop. Collective."""
        at_start = np.repeat(values, np.diff(self.rows.local.indptr))
        return at_start, self._ghosts.extended(values)[self._columns]


def by_locality(matrix: Rows, ordering: Ordering) -> Renumbering:
    """A numbering in which every range of 16 rows or more is a compact piece of the graph.

    `ordering` is `bisection` or `cuthill_mckee`, for the graphs that one rank holds.
    """
    comm, graph = matrix.comm, _strong_hops(matrix)
    spread = None
    if comm.size > 1:
        hops, given = _Graph(graph), np.full(graph.local.shape[0], comm.rank)
        even = np.diff(graph.cuts).max() <= 1.1 * graph.n / comm.size + 1
        cut = _cut(hops, given) if even else np.inf
        if cut > SMALL_CUT and _cut(hops, ranks := _spread(hops, ordering)) < cut:
            spread = _to_ranks(ranks, graph)
            graph = spread.placed(graph, *hops.ends(spread.target))
        del hops
    order = ordering(graph.local[:, graph.start : graph.start + graph.local.shape[0]], LEAF)
    target = np.empty(len(order), np.int64)
    target[order] = graph.start + np.arange(len(order))
    if spread is not None:
        target = Lookup(comm, graph.cuts, spread.target)(target)
    return Renumbering(target, matrix.cuts, graph.cuts, comm)


def _strong_hops(matrix: Rows) -> Rows:
    """Return the graph of the largest entries, with their squares relative to the largest."""
    comm, size = matrix.comm, abs(matrix.local.data)
    share = STRONG_HOPS * matrix.n / max(comm.allreduce(len(size)), 1)
    threshold = 0.0
    if share < 1:
        mine = float(np.quantile(size, 1 - share)) if len(size) else np.inf
        threshold = comm.allreduce(mine, op=MPI.MIN)
    largest = comm.allreduce(float(size.max(initial=0)), op=MPI.MAX) or 1.0
    couplings = np.maximum((size / largest) ** 2, 1e-30) * ((size >= threshold) & (size > 0))
    graph = matrix.with_values(couplings.astype(np.float32)).local.copy()
    graph.eliminate_zeros()
    return Rows(graph, matrix.cuts, comm)


def bisection(graph: sparse.csr_matrix, leaf: int) -> np.ndarray:
    """Return the vertices of a local graph in the order of its recursive bisection.

    Where rows are long, as in a basis of atomic orbitals, each clump stays together.
    """
    if leaf > CLUMP and graph.nnz > LONG_ROW * graph.shape[0]:
        clump = clumps(graph)
        coarse = merged(graph, clump, clump[graph.indices])
        return np.argsort(np.argsort(bisection(coarse, leaf // CLUMP))[clump], kind="stable")
    order = np.empty(graph.shape[0], np.int32)
    pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    if call("graph_order", len(order), *pattern, leaf, order):
        raise MemoryError
    return order


def cuthill_mckee(graph: sparse.csr_matrix, _leaf: int) -> np.ndarray:
    """The vertices in PETSc's reverse Cuthill-McKee order, whose ranges are slices of a wire."""
    if not graph.shape[0]:
        return np.zeros(0, np.int32)
    links = sparse.csr_matrix((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
    links = links + links.T + sparse.identity(graph.shape[0], format="csr")
    return new_mat(links, MPI.COMM_SELF).getOrdering("rcm")[0].getIndices()


def _cut(hops: _Graph, ranks: np.ndarray) -> float:
    """The fraction of the hops that join rows of different `ranks`."""
    differ = np.not_equal(*hops.ends(ranks))
    return hops.comm.allreduce(int(differ.sum())) / max(hops.comm.allreduce(len(differ)), 1)


def _to_ranks(ranks: np.ndarray, graph: Rows) -> Renumbering:
    """The numbering that sends each row to its rank."""
    counts = np.bincount(ranks, minlength=graph.comm.size)
    arriving = offsets(graph.comm.alltoall(counts.tolist()))
    before = np.array(graph.comm.alltoall(arriving[:-1].tolist()))
    cuts, target = offsets(graph.comm.allgather(arriving[-1])), np.empty(len(ranks), np.int64)
    first = cuts[:-1] + before - offsets(counts)[:-1]
    target[np.argsort(ranks, kind="stable")] = np.arange(len(ranks)) + np.repeat(first, counts)
    return Renumbering(target, graph.cuts, cuts, graph.comm)


def _spread(hops: _Graph, ordering: Ordering, weights: np.ndarray | None = None) -> np.ndarray:
    """A rank for each row: merge rows into clusters until few are left, and bisect those.

    PETSc's partitioners are optional packages. PT-Scotch cuts fewer hops of a sheet or a crystal,
    but takes longer: see docs/folded.md.
    """
    comm, graph = hops.comm, hops.rows
    weights = np.ones(graph.local.shape[0]) if weights is None else weights
    if graph.n <= CLUSTERS_PER_RANK * comm.size:
        pieces, answers = comm.gather((graph.local, weights)), []
        if pieces is not None:
            order = ordering(sparse.vstack([piece for piece, _ in pieces], format="csr"), 1)
            mass = np.concatenate([piece for _, piece in pieces])[order]
            ranks = np.empty(graph.n, np.int64)
            ranks[order] = (np.cumsum(mass) - mass / 2) * comm.size / mass.sum()
            answers = np.split(ranks, graph.cuts[1:-1])
        return comm.scatter(answers)
    cluster, count = _clusters(hops, weights)
    cuts, (row, column) = even_cuts(count, comm.size), hops.ends(cluster)
    row, column = row[row != column], column[row != column]
    coarse = Rows.from_entries(count, row, column, np.ones(len(row), np.float32), comm, cuts)
    member, mass = route(comm, owners(cuts, cluster), cluster, weights)
    mass = np.bincount(member - coarse.start, mass, coarse.local.shape[0])
    return Lookup(comm, cuts, cluster)(_spread(_Graph(coarse), ordering, mass))


def _clusters(hops: _Graph, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Each row's cluster, and their number, which is a fraction of the rows'.

    Rows draw lots, and each joins the neighbour with the lowest. Light rows draw low, which keeps
    clusters alike. Rows without neighbours are merged in fours.
    """
    comm, graph, local = hops.comm, hops.rows, hops.rows.local
    own = np.arange(graph.start, graph.start + local.shape[0])
    draw = np.random.Generator(np.random.PCG64(graph.n).advance(graph.start)).random(len(own))
    lowest, (row, column, _) = draw * weights, graph.entries()
    held, offered = hops.ends(lowest)
    linked = np.flatnonzero(np.diff(local.indptr))
    lowest[linked] = np.minimum(lowest[linked], np.minimum.reduceat(offered, local.indptr[linked]))
    winner = (offered == lowest[row - graph.start]) & (offered < held)
    parent = own.copy()
    parent[row[winner] - graph.start] = column[winner]
    lone = np.flatnonzero(np.bincount(row[row != column] - graph.start, minlength=len(own)) == 0)
    parent[lone] = own[lone[np.arange(len(lone)) // 4 * 4]]
    while True:
        root = Lookup(comm, graph.cuts, parent)(parent)
        if not comm.allreduce(bool((root != parent).any()), op=MPI.LOR):
            break
        parent = root
    firsts = offsets(comm.allgather(int((parent == own).sum())))
    number = firsts[comm.rank] + np.cumsum(parent == own) - 1
    return Lookup(comm, graph.cuts, parent)(number), int(firsts[-1])

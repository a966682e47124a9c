"""One level's pass over its blocks: the step's rows, each block's basis, and U* times the rows.

Rows are made a chunk of blocks at a time and multiplied by the basis at once, so the new step is
never stored whole.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import ceil

import numpy as np

from parerg.linalg.blocks import BlockMatrix, Tiling
from parerg.methods.folded.filters.filter import Filter, FilterRows
from parerg.methods.folded.projection.basis import BasisFinder, Localised
from parerg.methods.folded.projection.operators import ProjectedOperators, project
from parerg.methods.folded.projection.records import Records
from parerg.parallel.allocation import release
from parerg.parallel.comm import even_cuts, summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI

CHUNK_BYTES = 3 << 20  # of one matrix's rows in a chunk: a few of them fit the processor's cache


@dataclass(frozen=True)
class Projection:
    """U*, the level below, the weight of G that U leaves out, and G's largest diagonal entry."""

    basis: BlockMatrix
    operators: ProjectedOperators
    discarded: float
    peak: float


class Sweep:
    """`groups` are the first tiles of the blocks, and no block spans two ranks.

    Without a `finder` only the change in rho is kept. `records` may hold an earlier run's blocks.
    `sites` is the dimension of level 0.
    """

    def __init__(self, step: Filter, groups: np.ndarray, finder: BasisFinder | None, sites: int):
        self.filter, self.groups, self.finder = step, groups, finder
        self.square, self.dtype, self.order = step.square, step.dtype, step.order
        self.tiling, self.comm = step.tiling, step.tiling.comm
        self.cuts = np.searchsorted(groups, self.tiling.cuts)
        self.mine = range(*self.cuts[self.comm.rank : self.comm.rank + 2])
        self.records = Records(self._kinds(), len(self.mine))
        self.sites_per_row = sites / max(self.tiling.dim, 1)

    def run(self, tick: Callable[[float], None], peak: float) -> None:
        """Process the blocks that have no record yet. Raises `Localised` if G passes `peak`."""
        release()
        chunks = self._chunks()
        begun = self.comm.allreduce(len(self.records.done)) / max(len(self.groups) - 1, 1)
        for number, blocks in enumerate(chunks):
            fraction = begun + (1 - begun) * number / len(chunks)
            rows = self.filter.rows(self._span(blocks), partial(tick, fraction))
            with phase("Basis"):
                for block in blocks:
                    self.records.add(block, self._record(rows, blocks, block))
            if self.finder and self.comm.allreduce(self.finder.peak, op=MPI.MAX) > peak:
                raise Localised
            tick(begun + (1 - begun) * (number + 1) / len(chunks))
        del self.filter  # and with it the matrices that only this pass needs

    def traces(self) -> np.ndarray:
        """The traces of T_k in the variable of the step's series."""
        by_chunk = self.records.joined("traces")[1].reshape(-1, self.order + 1)
        return summed(self.comm, by_chunk.sum(axis=0))

    def delta(self) -> np.ndarray:
        """This rank's part of the change in rho. It can be taken once."""
        return self.records.take("delta")[1]

    def projection(self, matrices: type[BlockMatrix], drop: float) -> Projection:
        """The level below, in which each block has become a tile. The records are used up."""
        summaries = np.concatenate(self.comm.allgather(self.records.take("summary")[1]))
        sizes, discarded, peaks = summaries.reshape(-1, 3).T
        coarse = Tiling(sizes.astype(np.int64), self.cuts, self.comm)

        def reduced(name: str) -> BlockMatrix:
            counts, columns = self.records.take(f"{name} columns")
            entries = self.records.take(f"{name} entries")[1]
            return matrices.from_tiles(coarse, self.tiling, coarse.mine, counts, columns, entries)

        with phase("Project"):
            basis = reduced("U")
            operators = project(basis, reduced, self.square, drop)
        return Projection(basis, operators, float(discarded.sum()), float(peaks.max()))

    def _kinds(self) -> dict[str, np.dtype | type]:
        """The arrays in a record, with their types."""
        kinds: dict[str, np.dtype | type] = {"delta": self.dtype, "traces": float}
        if self.finder is not None:
            kinds["summary"] = float
            for name in sorted({"U", "X", "H"}.union(*self.square)):
                kinds |= {f"{name} columns": np.int64, f"{name} entries": self.dtype}
        return kinds

    def _span(self, blocks: range) -> range:
        return range(int(self.groups[blocks.start]), int(self.groups[blocks.stop]))

    def _chunks(self) -> list[range]:
        """The blocks without a record, in as many even chunks on every rank. Collective.

        The ranks wait for each other after each product, so their chunks should be alike.
        """
        rows = CHUNK_BYTES / (self.filter.row_entries * self.dtype.itemsize)
        size = ceil(rows * max(len(self.mine), 1) / max(self.tiling.height(self.tiling.mine), 1))
        ends = [self.mine.start - 1, *sorted(self.records.done), self.mine.stop]
        gaps = [range(a + 1, b) for a, b in pairwise(ends) if b > a + 1] or [self.mine[:0]]
        counts = [ceil(len(gap) / size) for gap in gaps]
        counts[np.argmax(counts)] += self.comm.allreduce(sum(counts), op=MPI.MAX) - sum(counts)
        return [
            gap[a:b]
            for gap, count in zip(gaps, counts, strict=True)
            if count
            for a, b in pairwise(even_cuts(len(gap), count))
        ]

    def _record(self, rows: FilterRows, chunk: range, block: int) -> dict[str, np.ndarray]:
        """What is kept of one block of a chunk. The first block has the whole chunk's traces."""
        span, first = self._span(range(block, block + 1)), self.tiling.mine.start
        places = np.array([self._span(chunk).start, span.start, span.stop]) - first
        origin, start, stop = self.filter.delta_starts[places]
        record = {
            "delta": rows.delta[start - origin : stop - origin],
            "traces": rows.traces[: len(rows.traces) * (block == chunk.start)],
        }
        if self.finder is None:
            return record
        strips, product = {}, rows.matrices["X"].dense_product
        for names in (*self.square, ("X",), ("H",)):
            if names[0] not in strips:
                reached = [rows.matrices[name].columns_in(span) for name in names]
                columns = np.unique(np.concatenate(reached))
                for name in set(names):
                    record[f"{name} columns"] = columns
                    strips[name] = rows.matrices[name].strip(span, columns)
        G = self._own_G(strips, product)
        U, discarded = self.finder(G, len(G) * self.sites_per_row)
        record["summary"] = np.array([U.shape[1], discarded, G.diagonal().real.max(initial=0)])
        # A tile is stored by columns, so these are the transposes of U* and of U* times a strip.
        U = np.ascontiguousarray(U.conj())
        record["U columns"], record["U entries"] = np.arange(span.start, span.stop), U.ravel()
        for name, strip in strips.items():
            record[f"{name} entries"] = product(strip.T, U).ravel()
        return record

    def _own_G(
        self, strips: dict[str, np.ndarray], product: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """The diagonal block of 1 - X X, from a block's rows of the factors of X X."""
        G = np.eye(len(strips["X"]), dtype=self.dtype)
        for left, right in self.square:
            G -= product(strips[left], strips[right].conj().T)
        return G if "X" in self.square[0] else (G + G.conj().T) / 2

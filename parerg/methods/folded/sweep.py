"""One level's pass over its blocks: the step's rows, then each block's basis, then projection.

Rows are made a few blocks at a time and multiplied by the basis at once, so the new step X is
never stored whole. The new G is 1 - sum of L R* over the source's pairs. For the pair (X, X) this
keeps the Feshbach coupling through the discarded space, which 1 - X X would lose after projection.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import ceil
from typing import Protocol

import numpy as np

from parerg.linalg.tiles.exchange import adjoint
from parerg.linalg.tiles.matrix import Tiles, Tiling
from parerg.linalg.tiles.product import KEEP_ALL, hermitian_part, multiply, subtract_product
from parerg.methods.folded.accuracy import Accuracy
from parerg.methods.folded.basis import BasisFinder, Localised
from parerg.methods.folded.records import Records
from parerg.parallel.allocation import release
from parerg.parallel.comm import even_cuts, summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI, PETSc

CHUNK_BYTES = 3 << 20  # of one matrix's rows in a chunk


@dataclass(frozen=True)
class Chunk:
    """Rows of the new step "X", of H as "A" and of the pairs; the change in rho; and traces."""

    matrices: dict[str, Tiles]
    delta: np.ndarray
    moments: np.ndarray


class Source(Protocol):
    """Makes a level's rows. A local tile row's part of a `delta` begins at its `delta_starts`."""

    tiling: Tiling
    dtype: np.dtype
    pairs: tuple[tuple[str, str], ...]
    delta_starts: np.ndarray
    row_width: float
    order: int

    def rows(self, span: range, tick: Callable[[], None]) -> Chunk:
        """Collective."""


@dataclass(frozen=True)
class Space:
    """A level's step X, its window G, and H as A, which is stored on all the wanted tiles."""

    X: Tiles
    G: Tiles
    A: Tiles


class Sweep:
    """`groups` are the first tiles of the blocks, and no block spans two ranks.

    Without a `finder` only the change in rho is kept. `records` may hold an earlier run's blocks.
    """

    def __init__(self, source: Source, groups: np.ndarray, finder: BasisFinder | None, sites: int):
        self.source, self.groups, self.finder = source, groups, finder
        self.pairs, self.dtype, self.order = source.pairs, source.dtype, source.order
        self.tiling, self.comm = source.tiling, source.tiling.comm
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
            chunk = self.source.rows(self._span(blocks), partial(tick, fraction))
            with phase("Basis"):
                for block in blocks:
                    self.records.add(block, self._record(chunk, blocks, block))
            if self.finder and self.comm.allreduce(self.finder.peak, op=MPI.MAX) > peak:
                raise Localised
            tick(begun + (1 - begun) * (number + 1) / len(chunks))
        del self.source  # and with it the matrices that only this pass needs

    def _kinds(self) -> dict[str, np.dtype | type]:
        """The arrays in a record, with their types."""
        kinds: dict[str, np.dtype | type] = {"delta": self.dtype, "moments": float}
        if self.finder is not None:
            kinds["sums"] = float
            for name in sorted({"U", "X", "A"}.union(*self.pairs)):
                kinds |= {f"{name}/columns": np.int64, f"{name}/data": self.dtype}
        return kinds

    def _span(self, blocks: range) -> range:
        return range(int(self.groups[blocks.start]), int(self.groups[blocks.stop]))

    def _chunks(self) -> list[range]:
        """The blocks without a record, in as many even chunks on every rank. Collective.

        The ranks wait for each other after each product, so their chunks should be alike.
        """
        rows = CHUNK_BYTES / (self.source.row_width * self.dtype.itemsize)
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

    def _record(self, chunk: Chunk, blocks: range, block: int) -> dict[str, np.ndarray]:
        span, first = self._span(range(block, block + 1)), self.tiling.mine.start
        starts = self.source.delta_starts
        origin = starts[self._span(blocks).start - first]
        record = {
            "delta": chunk.delta[
                starts[span.start - first] - origin : starts[span.stop - first] - origin
            ],
            "moments": chunk.moments[: len(chunk.moments) * (block == blocks.start)],
        }
        if self.finder is None:
            return record
        size, dense = self.tiling.height(span), {}
        G = np.eye(size, dtype=self.dtype)
        for names in (*self.pairs, ("X",), ("A",)):
            if names[0] not in dense:
                columns = np.unique(
                    np.concatenate([chunk.matrices[name].columns_in(span) for name in names])
                )
                for name in set(names):
                    record[f"{name}/columns"] = columns
                    dense[name] = chunk.matrices[name].stacked(span, columns)
            if len(names) == 2:
                left, right = dense[names[0]], dense[names[1]]
                G -= left @ right.conj().T
                PETSc.Log.logFlops(float(len(set(names)) * size * left.size))
        if "X" not in self.pairs[0]:
            G = (G + G.conj().T) / 2
        basis, discarded = self.finder(G, size * self.sites_per_row)
        record["sums"] = np.array([basis.shape[1], discarded, G.diagonal().real.max(initial=0)])
        basis = np.ascontiguousarray(basis.conj())
        record["U/columns"], record["U/data"] = np.arange(span.start, span.stop), basis.ravel()
        for name, rows in dense.items():
            record[f"{name}/data"] = (rows.T @ basis).ravel()
            PETSc.Log.logFlops(2.0 * rows.size * basis.shape[1])
        return record

    def moments(self) -> np.ndarray:
        """The traces of T_k in the variable of the step's series."""
        by_chunk = self.records.joined("moments")[1].reshape(-1, self.order + 1)
        return summed(self.comm, by_chunk.sum(axis=0))

    def delta(self) -> np.ndarray:
        """This rank's part of the change in rho."""
        return self.records.take("delta")[1]

    def project(self, accuracy: Accuracy) -> tuple[Tiles, Space, float, float]:
        """The basis U*, the next level, the weight of G left out, and the peak of G's diagonal."""
        sums = np.concatenate(self.comm.allgather(self.records.take("sums")[1])).reshape(-1, 3)
        coarse, drop = Tiling(sums[:, 0].astype(np.int64), self.cuts, self.comm), accuracy.drop

        def take(name: str) -> Tiles:
            counts, columns = self.records.take(f"{name}/columns")
            data = self.records.take(f"{name}/data")[1]
            return Tiles.packed(coarse, self.tiling, coarse.mine, counts, columns, data)

        # The order keeps down the run's peak of memory, which is here: U is made twice for that.
        with phase("Project"):
            basis = take("U")
            A = multiply(take("A"), adjoint(basis), KEEP_ALL, hermitian=True)
            A, step = hermitian_part(A, KEEP_ALL), take("X")
            G = Tiles.identity(coarse, coarse.mine, self.dtype)
            release()
            for names in self.pairs:
                rows = {name: step if name == "X" else take(name) for name in set(names)}
                G = subtract_product(G, rows[names[0]], rows[names[1]], drop / 4)
                del rows
            X = multiply(step, adjoint(basis), drop, hermitian="X" in self.pairs[0])
            del step
            space = Space(hermitian_part(X, drop), hermitian_part(G, drop), A)
        return basis, space, float(sums[:, 1].sum()), float(sums[:, 2].max())

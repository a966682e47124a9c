"""The Chebyshev recurrence of a distributed sparse matrix on dense panels.

A batch has the shape (panels, rows, 16). Its rows are this rank's and then a halo a few hops deep,
so that several steps run in the cache between two exchanges with the neighbouring ranks.
"""

import numpy as np

from parerg.linalg.chebyshev import stencil
from parerg.linalg.chebyshev.schedule import schedule
from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.graph.halo import halo
from parerg.linalg.kernels import LANES, Record, aligned, call
from parerg.linalg.rows import Rows
from parerg.parallel.runtime import MPI

BATCH_ROWS = 1 << 15  # a rank's rows of all panels in a batch: enough to hide an exchange
DEPTH, OVERLAP = 16, 0.15  # the halo's hops, and its rows over a rank's own, at most
FAR = np.iinfo(np.int32).max


def random_signs(start: int, rows: int, seed: list[int]) -> np.ndarray:
    """So many rows, from `start` on, of a panel of random signs that depends only on `seed`."""
    words = np.random.PCG64(seed).advance(start).random_raw(rows)
    bits = np.unpackbits(words.astype(np.uint16).view(np.uint8)).reshape(-1, LANES)
    return 2 * bits.view(np.int8) - 1


class Panels:
    """Applies a `stencil.doubled` matrix. All methods are collective, and overwrite a batch."""

    def __init__(self, doubled: Rows) -> None:
        self.comm, self.owned, self.start = doubled.comm, doubled.local.shape[0], doubled.start
        share = doubled.n / self.comm.size
        self.halo = halo(doubled, DEPTH, OVERLAP * share)
        self.ghosts = Ghosts(doubled, self.halo.ids[self.owned :])
        self.batch = int(np.clip(BATCH_ROWS / share, self.comm.size, 64))
        local = self.halo.matrix
        self._graph = local.indptr.astype(np.int64), local.indices.astype(np.int32, copy=False)
        self._matrix = stencil.record(*self._graph, local.data)
        self._schedule = schedule(*self._graph)

    def zeros(self, panels: int) -> np.ndarray:
        """A new batch."""
        return aligned(panels, self.ghosts.size, LANES)

    def noise(self, panels: int, seed: int) -> np.ndarray:
        """A batch of random signs that is the same on any number of ranks."""
        batch = self.zeros(panels)
        for number, panel in enumerate(batch):
            panel[: self.owned] = random_signs(self.start, self.owned, [seed, number])
        return batch

    def apply(
        self, series: np.ndarray, batch: np.ndarray, distance: np.ndarray | None = None
    ) -> np.ndarray:
        """A series of the matrix times `batch`. Rows that are too far by `distance` are skipped."""
        total = np.multiply(batch, series[0], out=self.zeros(len(batch)))
        self._run(batch, len(series) - 1, (series, total, None), (distance, len(series)))
        return total

    def products(self, batch: np.ndarray, order: int) -> np.ndarray:
        """This rank's share of v_0 v_0, v_1 v_0, v_1 v_1, v_2 v_1, ..., for v_k = T_k batch."""
        products = np.zeros(2 * order + 1)
        products[0] = sum(np.vdot(panel, panel) for panel in batch[:, : self.owned])
        self._run(batch, order, (None, None, products))
        return products

    def history(
        self, batch: np.ndarray, order: int, places: np.ndarray, distance: np.ndarray
    ) -> np.ndarray:
        """T_k batch at the flat indices `places`, for each k.

        Only rows that the batch has reached, and that can still affect the places, are computed.
        """
        by_place = np.argsort(places)
        ends = np.searchsorted(places[by_place], np.arange(len(batch) + 1) * batch[0].size)
        hops = distance.take(places // LANES)
        needed = self.comm.allreduce(int(hops[hops < FAR].max(initial=0)), op=MPI.MAX)
        found = np.empty((order + 1, len(places)))
        found[0] = batch.take(places[by_place])
        self._run(batch, order, cone=(distance, needed), kept=(ends, places[by_place], found))
        return found[:, np.argsort(by_place)]

    def _run(
        self,
        batch: np.ndarray,
        order: int,
        sums: tuple[np.ndarray | None, ...] = (None,) * 3,
        cone: tuple[np.ndarray | None, int] = (None, 0),
        kept: tuple[np.ndarray | None, ...] = (None,) * 3,
    ) -> None:
        """Steps 1 to `order`. The arguments are the fields of the kernel's `Batch`."""
        distance, needed = cone
        if distance is not None:
            groups = np.arange(0, self.ghosts.size, LANES)
            distance = np.ascontiguousarray(np.minimum.reduceat(distance, groups, axis=1))
        vectors, depth = (batch, self.zeros(len(batch))), self.halo.depth
        task = Record(len(batch), order, self.halo.shells, *vectors, *sums, distance, needed, *kept)
        stride = max(order if self.halo.closed else depth, 1)
        for first in range(1, order + 1, stride):
            for vector in vectors[: 1 + (first > 1)]:
                self.ghosts.update(vector)
            last = min(first + stride - 1, order)
            used = call("panels_run", self._matrix, task, self._schedule, first, last, depth)
            stencil.log_entries(used)

    def distances(self, sources: list[np.ndarray], limit: int) -> np.ndarray:
        """For each panel, the hops from its local rows `sources` to every row, up to `limit`."""
        size = self.ghosts.size
        distance, queue = np.full((len(sources), size), FAR, np.int32), np.empty(size, np.int32)
        offers = [(rows, np.zeros(len(rows))) for rows in sources]
        while self.comm.allreduce(any(len(rows) for rows, _ in offers), op=MPI.LOR):
            for known, (rows, hops) in zip(distance, offers, strict=True):
                order = np.argsort(hops)
                seeds = rows[order].astype(np.int32), hops[order].astype(np.int32)
                call("graph_relax", *self._graph, *seeds, len(rows), limit, known, queue)
            heard = distance.copy()
            self.ghosts.update(heard)
            better = heard < distance
            offers = [
                (np.flatnonzero(use), hops[use]) for use, hops in zip(better, heard, strict=True)
            ]
        return distance

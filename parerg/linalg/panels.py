"""The Chebyshev recurrence of a distributed sparse matrix on dense panels.

A batch has the shape (panels, rows, 16). Its rows are this rank's and then the foreign ones that
they touch, which each step exchanges with the neighbouring ranks.
"""

from collections.abc import Iterator

import numpy as np

from parerg.linalg import stencil
from parerg.linalg.ghosts import Ghosts
from parerg.linalg.kernels import LANES, aligned, call
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI
from parerg.linalg.shell import Shape, mat_mat_mult

BATCH_ROWS = 1 << 14  # rows of all panels in a batch: enough to hide a step's overhead
FAR = np.iinfo(np.int32).max


class Panels:
    """Applies a `stencil.doubled` matrix. All methods are collective."""

    def __init__(self, doubled: Rows) -> None:
        self.comm, self.ghosts = doubled.comm, Ghosts(doubled)
        self.owned, self.start = self.ghosts.owned, doubled.start
        self.batch = int(np.clip(BATCH_ROWS * self.comm.size // doubled.n, self.comm.size, 64))
        self._indptr = doubled.local.indptr.astype(np.int64)
        self._matrix = stencil.record(self._indptr, self.ghosts.columns, doubled.local.data)

    def zeros(self, panels: int) -> np.ndarray:
        """A new batch."""
        return aligned(panels, self.ghosts.size, LANES)

    def noise(self, panels: int, seed: int) -> np.ndarray:
        """A batch of random signs that is the same on any number of ranks."""
        batch = self.zeros(panels)
        for number, panel in enumerate(batch):
            words = np.random.PCG64([seed, number]).advance(self.start).random_raw(self.owned)
            bits = np.unpackbits(words.astype(np.uint16).view(np.uint8)).reshape(-1, LANES)
            np.subtract(bits, 0.5, out=panel[: self.owned])
        batch *= 2
        return batch

    def terms(
        self,
        batch: np.ndarray,
        order: int,
        distance: np.ndarray | None = None,
        needed: int = 0,
        series: np.ndarray | None = None,
        total: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """T_1 to T_order times `batch`, which is overwritten, each valid until the next but one.

        With each row's `distance` from the batch's entries, only rows within `needed` hops are
        right. With `series`, its terms are added to `total`.
        """
        x, y, used = batch, self.zeros(len(batch)), 0
        x /= 2
        for k in range(1, order + 1):
            if self.comm.size > 1:
                self.ghosts.update(x)
            cone = distance, min(k, order - k + needed)
            add = total, series, k, order
            used += call("panels_step", self._matrix, *x.shape[:2], x, y, *cone, *add)
            if k == 1:
                x *= 2
            x, y = y, x
            yield x
        stencil.log_entries(used)

    def apply(self, series: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """A series of the matrix times `batch`, which is overwritten."""

        def kernel(terms: np.ndarray, start: np.ndarray) -> np.ndarray:
            total = np.multiply(start, terms[0], out=self.zeros(len(start)))
            for _ in self.terms(start, len(terms) - 1, series=terms, total=total):
                pass
            return total

        shape = Shape(self.owned, self.owned, len(batch) * LANES * (self.comm.rank == 0))
        return mat_mat_mult(self.comm, shape, series, batch, kernel)

    def distances(self, sources: list[np.ndarray], limit: int) -> np.ndarray:
        """For each panel, the hops from its local rows `sources` to every row, up to `limit`."""
        distance = np.full((len(sources), self.ghosts.size), FAR, np.int32)
        graph, queue = (
            (self.owned, self._indptr, self.ghosts.columns),
            np.empty(self.owned, np.int32),
        )
        entry = np.flatnonzero(self.ghosts.columns >= self.owned)
        border = np.searchsorted(self._indptr, entry, side="right") - 1
        offers = [(rows, np.zeros(len(rows))) for rows in sources]
        while self.comm.allreduce(any(len(rows) for rows, _ in offers), op=MPI.LOR):
            for known, (rows, hops) in zip(distance, offers, strict=True):
                order = np.argsort(hops)
                seeds = rows[order].astype(np.int32), hops[order].astype(np.int32)
                call("graph_relax", *graph, *seeds, len(rows), limit, known, queue)
            self.ghosts.update(distance)
            beyond = distance[:, self.ghosts.columns[entry]].astype(np.int64) + 1
            better = (beyond < distance[:, border]) & (beyond <= limit)
            offers = [(border[use], hops[use]) for use, hops in zip(better, beyond, strict=True)]
        return distance

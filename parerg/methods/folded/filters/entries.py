"""Level 0's step on the wanted entries alone, for samples that are smaller than its range."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parerg.linalg.blocks import Tiling
from parerg.linalg.chebyshev import stencil
from parerg.linalg.chebyshev.implied import SeriesRows
from parerg.linalg.chebyshev.panels import Panels
from parerg.linalg.chebyshev.shared import in_common
from parerg.linalg.kernels import LANES
from parerg.linalg.rows import Rows
from parerg.methods.folded.filters.filter import FilterRows, Square
from parerg.parallel.comm import Request, owners, ranges
from parerg.parallel.events import phase

WORK_PER_ENTRY = 200_000  # multiply-adds that count as one entry when a sweep sizes its chunks


class EntriesFilter:
    """A `Filter` that gives only the wanted entries of the step, from panels of unit vectors.

    A team of ranks divides a panel's rows. On one node each rank is a team, and else all are one.
    """

    square: Square = ()

    def __init__(self, H: Rows, tiling: Tiling, bounds: tuple[float, float], series: np.ndarray):
        self.H, self.tiling, self.series, self.order = H, tiling, series, len(series) - 1
        self.bounds, self.dtype, self.parts = bounds, H.local.dtype, H.local.dtype.itemsize // 8
        self.panels = Panels(in_common(stencil.doubled(H, *bounds)))
        self.teams = H.comm.size // self.panels.comm.size
        self.row_entries = H.comm.allreduce(H.local.nnz) * self.order / WORK_PER_ENTRY
        mine = tiling.mine
        self.delta_starts = H.local.indptr[tiling.starts[mine.start : mine.stop + 1] - H.start]

    def rows(self, span: range, tick: Callable[[], None]) -> FilterRows:
        """See `Filter`. Each batch takes panels from all ranks in turn, to even out the work."""
        H, extent = self.H, self.tiling.extent(span)
        with phase("Series0"):
            wanted = H.local[extent.start - H.start : extent.stop - H.start]
            found = SeriesRows(wanted, extent.start, self.bounds, self.series)
            lists = H.comm.allgather(extent.start + found.needed)
            starts = range(0, max(map(len, lists)), LANES)
            columns = [rows[k : k + LANES] for k in starts for rows in lists if k < len(rows)]
            size = self.teams * self.panels.batch
            for start in range(0, len(columns), size):
                self._batch(columns[start : start + size], found)
                tick()
            values, traces = found.finished()
        return FilterRows({}, (found.on_diagonal - values) / 2, traces)

    def _batch(self, columns: list[np.ndarray], found: SeriesRows) -> None:
        """Run a panel on each list of `columns`, and tell `found` of those that are this rank's."""
        H, size, wanted = self.H, -(-len(columns) // self.teams), found.rows
        entries, asked = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for number, sites in enumerate(columns):
            if 0 <= sites[0] - H.start < H.local.shape[0]:
                first, last = (wanted.indptr[sites - found.start + end] for end in (0, 1))
                entries.append(ranges(first, last))
                row = wanted.indices[entries[-1]].astype(np.int64)
                lane = np.repeat(np.arange(len(sites)), last - first)
                team, panel = divmod(number, size)
                asked.append(((team * H.n + row) * size + panel) * LANES + lane)
        # An entry is read by the rank that has its row of the panel.
        cuts = H.cuts if self.teams == 1 else H.n * np.arange(self.teams + 1)
        keys, cuts = np.concatenate(asked), cuts * size * LANES
        order = np.argsort(owners(cuts, keys), kind="stable")
        request = Request(H.comm, cuts, keys[order])
        ours = columns[H.comm.rank % self.teams * size :][:size]
        terms = request.answer(self._terms(ours, size, request.served))
        found.add(np.concatenate(entries)[order], terms.conj())

    def _terms(self, columns: list[np.ndarray], size: int, keys: np.ndarray) -> np.ndarray:
        """T_k on the `columns`, by key and by k. A key is an index into (row, `size`, lane)."""
        panels, parts = self.panels, self.parts
        batch, sources = panels.zeros(size), [np.zeros(0, np.int64)] * size
        for number, sites in enumerate(columns):
            rows = parts * sites - panels.start
            if 0 <= rows[0] < panels.owned:
                sources[number] = rows
                batch[number, rows, np.arange(len(rows))] = 1
        row, panel, lane = np.unravel_index(keys, (max(panels.owned, 1), size, LANES))
        row = parts * row[:, None] + np.arange(parts)
        places = np.ravel_multi_index((panel[:, None], row, lane[:, None]), batch.shape)
        distance = panels.distances(sources, self.order)
        terms = panels.history(batch, self.order, places.ravel(), distance)
        return np.ascontiguousarray(terms).view(self.dtype).T

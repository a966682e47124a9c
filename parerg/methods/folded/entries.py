"""Level 0's step on the wanted entries alone, for samples that are smaller than its range."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parerg.linalg import stencil
from parerg.linalg.comm import Request, owners
from parerg.linalg.events import phase
from parerg.linalg.kernels import LANES
from parerg.linalg.panels import Panels
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiling
from parerg.methods.folded.sweep import Chunk


class Entries:
    """A `Source` that gives only the wanted entries of the step, each tile row from one panel."""

    pairs: tuple[tuple[str, str], ...] = ()

    def __init__(self, H: Rows, tiling: Tiling, bounds: tuple[float, float], series: np.ndarray):
        self.H, self.tiling, self.series, self.order = H, tiling, series, len(series) - 1
        self.dtype, self.parts = H.local.dtype, H.local.dtype.itemsize // 8
        self.panels = Panels(stencil.doubled(H, *bounds))
        self.row_width = H.n * self.order / 4000  # it sets only the time between ticks
        mine = tiling.mine
        self.delta_starts = H.local.indptr[tiling.starts[mine.start : mine.stop + 1] - H.start]

    def rows(self, span: range, tick: Callable[[], None]) -> Chunk:
        """See `Source`. Each batch takes tiles from all ranks in turn, so that all have work."""
        spans = self.H.comm.allgather(span)
        tiles = np.array([s[k] for k in range(max(map(len, spans))) for s in spans if k < len(s)])
        delta, moments = [np.zeros(0, self.dtype)], np.zeros(self.order + 1)
        with phase("Series0"):
            for start in range(0, len(tiles), self.panels.batch):
                values, traces = self._batch(tiles[start : start + self.panels.batch])
                delta.append(values)
                moments += traces
                tick()
        return Chunk({}, np.concatenate(delta), moments)

    def _batch(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        H, panels, parts, tiling = self.H, self.panels, self.parts, self.tiling
        batch, none = panels.zeros(len(tiles)), np.zeros(0, np.int64)
        sources, asked, diagonal = [none] * len(tiles), [none], [none]
        for panel, tile in enumerate(tiles):
            if tile in tiling.mine:
                rows = np.arange(*tiling.starts[tile : tile + 2]) - H.start
                sources[panel], ends = parts * rows, H.local.indptr[rows[0] : rows[-1] + 2]
                batch[panel, parts * rows, rows - rows[0]] = 1
                lane = np.repeat(rows - rows[0], np.diff(ends))
                column = H.local.indices[ends[0] : ends[-1]].astype(np.int64)
                asked.append((column * len(tiles) + panel) * LANES + lane)
                diagonal.append(column == H.start + rows[0] + lane)
        # An entry is read by the owner of its column, from that row of the panel.
        keys, cuts = np.concatenate(asked), H.cuts * len(tiles) * LANES
        order = np.argsort(owners(cuts, keys), kind="stable")
        request = Request(H.comm, cuts, keys[order])
        row, panel, lane = np.unravel_index(
            request.served, (max(panels.owned, 1), len(tiles), LANES)
        )
        row = parts * row[:, None] + np.arange(parts)
        places = np.ravel_multi_index((panel[:, None], row, lane[:, None]), batch.shape)
        terms = panels.history(
            batch, self.order, places.ravel(), panels.distances(sources, self.order)
        )
        terms = terms.reshape(self.order + 1, *places.shape)
        entries = np.empty(len(keys), self.dtype)
        entries[order] = (
            request.answer(np.tensordot(self.series, terms, 1)).view(self.dtype).ravel()
        )
        traces = terms[:, terms[0, :, 0] == 1, 0].sum(axis=1)
        return (np.concatenate(diagonal) - entries.conj()) / 2, traces

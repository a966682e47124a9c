"""Level 0's step, a Chebyshev series of H, made a few rows at a time."""

from collections.abc import Callable

import numpy as np

from parerg.linalg import stencil
from parerg.linalg.cones import Cones
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiles, Tiling
from parerg.methods.folded.sweep import Chunk
from parerg.numerics.tile_series import TileSeries
from parerg.parallel.events import phase


class FirstStep:
    """The series of H, whose spectrum is in `bounds`, by light cones or else by tile products.

    Cones are tried if `halo`, the foreign rows that a rank may fetch for them, is given.
    """

    pairs: tuple[tuple[str, str], ...] = (("X", "X"),)

    def __init__(
        self,
        H: Rows,
        tiling: Tiling,
        bounds: tuple[float, float],
        series: np.ndarray,
        drop: float,
        row_width: float,
        halo: float | None,
    ) -> None:
        self.H, self.tiling, self.series, self.drop = H, tiling, series, drop
        self.dtype, self.row_width, self.order = H.local.dtype, row_width, len(series) - 1
        mine = tiling.mine
        self.delta_starts = H.local.indptr[tiling.starts[mine.start : mine.stop + 1] - H.start]
        with phase("Series0"):
            self.cones = None
            if halo is not None:
                self.cones = Cones.within(stencil.doubled(H, *bounds), tiling, self.order, halo)
            if self.cones is None:
                scaled = Tiles.from_csr(tiling, tiling, mine, stencil.scaled(H, *bounds))
                self.products = TileSeries(scaled, series, drop)

    def rows(self, span: range, tick: Callable[[], None]) -> Chunk:
        """See `Source`."""
        with phase("Series0"):
            if self.cones is not None:
                X, moments = self.cones.rows(span, self.series, self.drop / 4)
            else:
                X, moments = self.products.rows(span, tick)
            extent = self.tiling.extent(span)
            wanted = self.H.local[extent.start - self.H.start : extent.stop - self.H.start]
            rows = np.repeat(np.arange(extent.start, extent.stop), np.diff(wanted.indptr))
            delta = ((rows == wanted.indices) - X.entries(wanted)) / 2
            A = Tiles.from_csr(self.tiling, self.tiling, span, wanted)
            return Chunk({"X": X, "A": A}, delta, moments)

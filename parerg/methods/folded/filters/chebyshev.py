"""Level 0's step, a Chebyshev series of H."""

from collections.abc import Callable

import numpy as np

from parerg.linalg.blocks import BlockMatrix, Tiling
from parerg.linalg.chebyshev import stencil
from parerg.linalg.chebyshev.block_series import BlockSeries
from parerg.linalg.chebyshev.cones import Cones
from parerg.linalg.rows import Rows
from parerg.methods.folded.filters.filter import FilterRows, Square
from parerg.parallel.events import phase

CONE_DROP = 0.25  # of the threshold: X's dropped tiles enter G twice, from both of its sides


class ChebyshevFilter:
    """X = sum of c_k T_k(y), where y is H with its `bounds` mapped to -1 and 1.

    The level's change in rho is (1 - X) / 2. The rows come from light cones if `halo`, the foreign
    rows that a rank may fetch for them, is given and enough. Else they come from block products.
    """

    square: Square = (("X", "X"),)

    def __init__(
        self,
        matrices: type[BlockMatrix],
        H: Rows,
        tiling: Tiling,
        bounds: tuple[float, float],
        series: np.ndarray,
        drop: float,
        row_entries: float,
        halo: float | None,
    ) -> None:
        self.matrices, self.H, self.tiling = matrices, H, tiling
        self.series, self.drop = series, drop
        self.dtype, self.row_entries, self.order = H.local.dtype, row_entries, len(series) - 1
        mine = tiling.mine
        self.delta_starts = H.local.indptr[tiling.starts[mine.start : mine.stop + 1] - H.start]
        with phase("Series0"):
            self.cones = None
            if halo is not None:
                self.cones = Cones.within(stencil.doubled(H, *bounds), tiling, self.order, halo)
            if self.cones is None:
                y = matrices.from_csr(tiling, tiling, mine, stencil.scaled(H, *bounds))
                self.products = BlockSeries(y, series, drop)

    def rows(self, span: range, tick: Callable[[], None]) -> FilterRows:
        """See `Filter`."""
        with phase("Series0"):
            X: BlockMatrix
            if self.cones is not None:
                X, traces = self.cones.rows(span, self.series, CONE_DROP * self.drop)
            else:
                X, traces = self.products.rows(span, tick)
            extent = self.tiling.extent(span)
            wanted = self.H.local[extent.start - self.H.start : extent.stop - self.H.start]
            rows = np.repeat(np.arange(extent.start, extent.stop), np.diff(wanted.indptr))
            delta = ((rows == wanted.indices) - X.entries(wanted)) / 2
            H = self.matrices.from_csr(self.tiling, self.tiling, span, wanted)
            return FilterRows({"X": X, "H": H}, delta, traces)

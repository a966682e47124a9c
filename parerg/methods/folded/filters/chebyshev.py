"""Level 0's step, a Chebyshev series of H."""

from collections.abc import Callable

import numpy as np

from parerg.linalg.blocks import BlockMatrix, Tiling
from parerg.linalg.chebyshev.block_series import BlockSeries
from parerg.linalg.chebyshev.recurrence import scaled
from parerg.linalg.rows import Rows
from parerg.methods.folded.filters.filter import FilterRows, Square
from parerg.parallel.events import phase


class ChebyshevFilter:
    """X = sum of c_k T_k(y), where y is H with its `bounds` mapped to -1 and 1.

    The level's change in rho is (1 - X) / 2. Its rows come from products of tiles. Only
    a level that `projects` gets X and H themselves.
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
        projects: bool,
    ) -> None:
        self.matrices, self.H, self.tiling = matrices, H, tiling
        self.projects = projects
        self.dtype, self.row_entries, self.order = H.local.dtype, row_entries, len(series) - 1
        mine = tiling.mine
        self.delta_starts = H.local.indptr[tiling.starts[mine.start : mine.stop + 1] - H.start]
        with phase("Series0"):
            y = matrices.from_csr(tiling, tiling, mine, scaled(H, *bounds))
            self.products = BlockSeries(y, series, drop)

    def rows(self, span: range, tick: Callable[[], None]) -> FilterRows:
        """See `Filter`."""
        with phase("Series0"):
            X, traces = self.products.rows(span, tick)
            extent = self.tiling.extent(span)
            wanted = self.H.local[extent.start - self.H.start : extent.stop - self.H.start]
            rows = np.repeat(np.arange(extent.start, extent.stop), np.diff(wanted.indptr))
            delta = ((rows == wanted.indices) - X.entries(wanted)) / 2
            if not self.projects:
                return FilterRows({}, delta, traces)
            H = self.matrices.from_csr(self.tiling, self.tiling, span, wanted)
            return FilterRows({"X": X, "H": H}, delta, traces)

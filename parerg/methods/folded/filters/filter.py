"""What a sweep needs of a level's step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parerg.linalg.blocks import BlockMatrix, Tiling

Square = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class FilterRows:
    """Some rows of a level.

    `matrices` has the new step "X", the level's "H", and the factors that the filter's `square`
    names. `delta` is the change in rho, stored like H. `traces` are these rows' share of the trace
    of each T_k in the step's series.
    """

    matrices: dict[str, BlockMatrix]
    delta: np.ndarray
    traces: np.ndarray


class Filter(Protocol):
    """Computes a level's step, a few rows at a time.

    The step's square is the sum of L R* over the pairs of names in `square`. A local tile row's
    part of `delta` begins at its `delta_starts`. A row has about `row_entries` entries.
    """

    tiling: Tiling
    dtype: np.dtype
    square: Square
    delta_starts: np.ndarray
    row_entries: float
    order: int

    def rows(self, span: range, tick: Callable[[], None]) -> FilterRows:
        """The tile rows `span`. Collective."""

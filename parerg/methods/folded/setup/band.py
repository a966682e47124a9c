"""The width of the band around mu, which walls and core levels leave as it is, but not dE."""

from collections.abc import Sequence

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.rows import Rows

SAMPLE = 1024  # rows of each channel: a share of them is then known to about 1%
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, follow no sublattice
BAND_SHARE = 0.1  # of the rows: the band may be that small a part of a sample of walls
AROUND_FILLING = 0.03  # of the rows: twice the error of the sample's quantile
# The error estimate is typically up to this many times the true error. So far levels that widen
# the spectrum by less still leave the band about as accurate as it would be without them.
FAR = 100


def band_half_width(matrices: Sequence[Rows], mu: float | None, filling: float = 0.5) -> float:
    """w, such that a tenth of the orbitals have most of their weight within w of mu. Collective.

    Orbital i has the root mean square distance |(H - mu) e_i| from mu, and so three quarters of
    its weight within twice that. An uncoupled orbital has no band, and does not count. Without a
    mu, the on-site energy at the `filling` stands in: between two kinds of site, their middle.
    """
    onsite, hopping = np.hstack([_sample(H) for H in matrices])
    if not hopping.any():
        return np.inf
    if mu is None:
        shares = np.clip(filling + AROUND_FILLING * np.array([-1, 1]), 0, 1)
        mu = float(np.quantile(onsite, shares).mean())
    return 2 * float(np.quantile(np.hypot(onsite - mu, hopping)[hopping > 0], BAND_SHARE))


def far_levels_warning(half_width: float, dE: float, error: float, allowed: float) -> str | None:
    """What to say if the `error` misses tol g n w, which is `allowed` for each unit of w."""
    if dE <= FAR * half_width or error <= allowed * half_width:
        return None
    return (
        f"method folded cannot resolve the band: far levels (walls or core states) make the "
        f"spectrum {dE / half_width:.0e} times as wide, and loosen all its bounds by as much; "
        "remove those levels, or use method poles or dense"
    )


def _sample(H: Rows) -> np.ndarray:
    """For some rows, on all ranks: H_ii, and the root of the sum of |H_ij|^2 over j != i."""
    rows = np.unique((np.arange(SAMPLE) * GOLDEN % 1 * H.n).astype(np.int64)) - H.start
    rows = rows[(rows >= 0) & (rows < H.local.shape[0])]
    chosen = H.local[rows].tocoo()
    squares = abs(chosen.data) ** 2 * (chosen.col != H.start + rows[chosen.row])
    hopping = np.sqrt(np.bincount(chosen.row, squares, len(rows)))
    return np.hstack(H.comm.allgather(np.array([patterns.diagonal(H)[rows], hopping])))

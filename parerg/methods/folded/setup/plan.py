"""Chooses level 0's window, engine and block size by a model of their cost.

The rates are those of one core of a current x86 processor, and the other factors are fitted to
runs on chains, ribbons, sheets and cubes. They affect the time of a run, never its accuracy.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parerg.linalg.kernels import LANES
from parerg.methods.folded.setup.stochastic import LightCone
from parerg.parallel.threads import speed_up

LARGEST_BLOCK = 3072  # a block's own G is a dense matrix on one rank
LARGEST_LAST = 6000  # the last level is diagonalised on one rank
WIDTHS = 0.5 * 0.85 ** np.arange(24)  # the half-widths tried, over that of the spectrum
BLOCKS = np.array([0.15, 0.2, 0.28, 0.4, 0.55, 0.75])  # the block sizes tried, over the range
SMALLEST_BLOCK = 4 * LANES

# Rates
GEMM = 42e9  # operations a second in large products
HALF_RATE_TILE = 45  # the size of the tiles whose products run at half of that
ROW, ENTRY = 2e-9, 0.75e-9  # seconds to advance a panel by one row, and by each of its entries
CACHED_ROWS, OUT_OF_CACHE = 3000, 1.45  # larger panels leave the cache, and are this much slower
EIGH = 2.5e-10  # seconds to diagonalise, over the cube of the dimension
PER_BLOCK, PER_LEVEL, PER_RUN = 5e-4, 0.02, 0.05  # seconds of bookkeeping
PER_PANEL_STEP = 3e-6 / 8  # the same for a step of a panel, which no added rank shortens
FRESH = 2e-9  # seconds to touch a byte of new memory

# The levels below level 0
EDGE_STATES = 4  # that a block keeps for each site of its surface, beyond its share of the window
BASIS_RATE = 0.6  # of GEMM, in a block's thin products and its QR
G_RANGE, G_RANGE_PER_DIMENSION = 0.85, 1.73  # G's range over X's: sqrt(3) as far in each direction
LEVEL_PRODUCTS = 25, 48  # in a level: operations for each entry of G, by row length and tile size
ALL_LEVELS = 1.8  # the cost of all of them over that of level 1
LAST_EIGHS = 3  # diagonalisations' worth of work in a last level
SERIES_OPERATIONS = 60  # for each entry of G and entry of its row, in a level of about ten products
GIANT_PRODUCTS = 3.5  # operations, over sqrt(order) and both row lengths, in a `BlockSeries`

# Bytes
PER_ENTRY, PER_REAL, PER_ROW = 40, 24, 300  # of H: its copies, patterns, and orders
PER_RANK, PER_RANK_WHOLE = 48e6, 3e7  # work space
AT_ONCE = 0.7  # the share of the levels' bytes that is held at the peak
LAST_COPIES = 13  # of the last level's dense matrix on rank 0, SLEPc's included

# The engine `whole`
SPARE_SAMPLES = 1.1  # vectors for each state in the window
IMPLIED, IMPLIED_ROW = 0.4, 6  # the share of the rows that need no panel, up to this row length
FILTER_ORDER, SUBSPACE_OPERATIONS, SUBSPACE_EIGHS = 0.9, 7, 2.2

# The engine `petsc`
AIJ_OPERATIONS = 0.6e9  # a second in level 0's series, with its sums and its dropping
PETSC_LEVELS = 10  # the time of the levels below it, over that of the tuned kernels
PETSC_BYTES = 4  # their memory likewise: an index for each entry, and copies of the rows


@dataclass(frozen=True)
class Geometry:
    """What the cost depends on. `parts` is the real numbers in an entry.

    `cores` are those on which rank 0 may diagonalise.
    """

    n: int
    row_entries: float
    parts: int
    cone: LightCone
    ranks: int
    cores: int


@dataclass(frozen=True)
class Plan:
    """`engine` is "cones", "tiles", "whole" or "petsc". `block` and `tile` are numbers of rows.

    `width` is the window's half-width over the spectrum's, or 0 for the Fermi function itself.
    """

    engine: str
    width: float
    block: int
    tile: int
    seconds: float
    bytes_total: float
    bytes_root: float


def tile_rate(size: float) -> float:
    """Operations a second in products of tiles of this size."""
    return GEMM * size / (size + HALF_RATE_TILE)


def worth_diagonalising(dim: int, entries: int, effort: float) -> bool:
    """Whether that beats a further level of this relative `effort`, on a G of such a size."""
    series = SERIES_OPERATIONS * entries**2 / max(dim, 1) / GEMM
    return dim <= LARGEST_LAST and LAST_EIGHS * EIGH * dim**3 <= effort * series + PER_LEVEL


def plans(
    geometry: Geometry, width: float, order: float, share: float, petsc: bool
) -> Iterator[Plan]:
    """The ways to run a series of `order` whose window holds `share` of the states."""
    n, cone, parts, ranks = geometry.n, geometry.cone, geometry.parts, geometry.ranks
    reach, steps = float(cone(order)), np.arange(1, order + 1)
    base = n * geometry.row_entries * (PER_ENTRY + PER_REAL * parts) + n * PER_ROW
    largest = min(LARGEST_BLOCK, max(n / ranks, SMALLEST_BLOCK))
    blocks = np.clip(BLOCKS * reach, SMALLEST_BLOCK, largest)
    rest, stored, block = min(_deeper_levels(geometry, order, share, int(b)) for b in blocks)
    rest, stored = (rest, AT_ONCE * stored) if width else (0.0, 0.0)

    # A `BlockSeries` multiplies rows of the whole range by T_m, about sqrt(order) times.
    tile, m = LANES if petsc else 32 if reach < 1000 else 64, np.sqrt(order)
    wide, narrow = min(reach + 2 * tile, n), min(float(cone(m)) + 2 * tile, n)
    operations, T_m = parts**2 * n * GIANT_PRODUCTS * m * wide * narrow, 16 * parts * n * narrow
    if petsc:
        rate = max(AIJ_OPERATIONS, tile_rate(narrow) / PETSC_LEVELS)
        seconds = (operations / rate + PETSC_LEVELS * rest) / ranks
        yield Plan("petsc", width, block, tile, seconds, base + PETSC_BYTES * (stored + T_m), 0)
        return
    if 2 * reach < n:
        seconds = n * _step_seconds(geometry) * cone(steps).sum()
        seconds *= 1 if reach < CACHED_ROWS else OUT_OF_CACHE
        yield Plan("cones", width, block, LANES, (seconds + rest) / ranks, base + stored, 0)
    seconds = (operations / tile_rate(tile) + rest) / ranks
    yield Plan("tiles", width, block, tile, seconds, base + stored + T_m, 0)
    samples = SPARE_SAMPLES * share * n + 2 * LANES if width else 0
    if samples <= LARGEST_LAST:
        yield _whole(geometry, width, order, samples, base)


def _step_seconds(geometry: Geometry) -> float:
    """For one step of the recurrence on one row of one vector."""
    return geometry.parts * (ROW + ENTRY * geometry.parts * geometry.row_entries) / LANES


def _whole(geometry: Geometry, width: float, order: float, samples: float, base: float) -> Plan:
    """A pass for the wanted entries, one that filters `samples` vectors, and their Ritz states."""
    n, parts, ranks, steps = geometry.n, geometry.parts, geometry.ranks, np.arange(1, order + 1)
    step = _step_seconds(geometry) * OUT_OF_CACHE
    panels = n * (1 - IMPLIED * min(IMPLIED_ROW / max(geometry.row_entries, 1), 1) ** 2)
    # A panel's cone opens and closes again, and its own 16 sites add about 8 steps to it.
    seconds = panels * step * geometry.cone(np.minimum(steps, order - steps) + LANES / 2).sum()
    seconds += samples * n * FILTER_ORDER * order * step
    seconds += parts**2 * SUBSPACE_OPERATIONS * n * samples**2 / GEMM
    last = parts**2 * SUBSPACE_EIGHS * EIGH * samples**3 / speed_up(samples, geometry.cores)
    seconds = seconds / ranks + last + PER_PANEL_STEP * order * n / LANES
    # The samples with an eighth to spare, and on each rank three small matrices in their basis.
    small = 8 * parts * samples**2
    memory = base + 9 * parts * n * samples + (3 * ranks + LAST_COPIES) * small
    return Plan(
        "whole", width, n, LANES, seconds, memory + PER_RANK_WHOLE * ranks, LAST_COPIES * small
    )


def _deeper_levels(
    geometry: Geometry, order: float, share: float, block: int
) -> tuple[float, float, int]:
    """The processor seconds and the bytes of all that follows level 0's series, and `block`."""
    n, cone, work, ranks = geometry.n, geometry.cone, geometry.parts**2, geometry.ranks
    reach = float(cone(order))
    surface = float(cone(order + 1) - cone(order)) * (block / reach) ** (1 - 1 / cone.dimension)
    kept = min(share * block + EDGE_STATES * max(surface, np.sqrt(block) / 8), block)
    dim, X_row = n * kept / block, min(reach + block, n)
    # A block's own G, U* times its rows of X and H, and the sampling of G's range.
    basis = work * n * ((block + 2 * kept) * X_row + 6 * kept * block) / (BASIS_RATE * GEMM)
    basis += PER_BLOCK * n / block
    G_reach = G_RANGE * G_RANGE_PER_DIMENSION**cone.dimension * reach
    G_row = min(G_reach + block, n) * kept / block
    per_entry = LEVEL_PRODUCTS[0] * cone.dimension * G_row + LEVEL_PRODUCTS[1] * kept
    levels = ALL_LEVELS * work * dim * G_row * per_entry / tile_rate(kept)
    levels = min(levels, LAST_EIGHS * EIGH * work * dim**3 * ranks)
    # U* X and its adjoint; U* and U* H; and five matrices like G.
    stored = geometry.parts * (8 * dim * (2 * X_row + 3 * block + 5 * G_row) + PER_RANK * ranks)
    return basis + levels + FRESH * stored + PER_RUN * ranks, stored, block

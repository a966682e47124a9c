"""Chooses level 0's window, engine and block size by a model of their cost.

The rates are those of one core of a current x86 processor, and the other factors are fitted to
runs on chains, ribbons, sheets and cubes. They affect the time of a run, never its accuracy.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parerg.linalg.graph.clumps import CLUMP, LONG_ROW
from parerg.methods.folded.setup.stochastic import LightCone
from parerg.parallel.threads import speed_up

LARGEST_BLOCK = 3072  # a block's own G is a dense matrix on one rank
LARGEST_LAST = 6000  # the last level is diagonalised on one rank
WIDTHS = 0.5 * 0.85 ** np.arange(24)  # the half-widths tried, over that of the spectrum
BLOCKS = np.array([0.15, 0.2, 0.28, 0.4, 0.55, 0.75])  # the block sizes tried, over the range
SMALLEST_BLOCK = 64
ALWAYS_EXACT = (
    1024  # rows: a smaller matrix gets a probe for each row, which costs less than a look
)
MOST_COLOURS = 0.5  # of the rows: more colours gain too little over a probe for each row
TEAM_ROWS = 60_000  # for each rank of a team: with fewer, the exchanges take much of a step

# Rates
GEMM = 42e9  # operations a second in large products
HALF_RATE_TILE = 45  # the size of the tiles whose products run at half of that
ROW, ENTRY = 0.4e-9, 0.1e-9  # seconds to advance a real vector by a row, and by each entry of it
CACHED_ROWS, IN_CACHE = 20_000, 0.5  # a smaller panel stays in the cache, and takes this share
EIGH = 2.5e-10  # seconds to diagonalise, over the cube of the dimension
PER_BLOCK, PER_LEVEL, PER_RUN = 5e-4, 0.02, 0.05  # seconds of bookkeeping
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
PER_RANK, PER_RANK_PROBING = 48e6, 3e7  # work space
PROBING_ROW, PROBING_ENTRY = 900, 90  # two panels and the colours' balls; the sums and their places
AT_ONCE = 0.7  # the share of the levels' bytes that is held at the peak
LAST_COPIES = 13  # of the last level's dense matrix on rank 0, SLEPc's included

# A level 0 without blocks
SPARE_SAMPLES, FEWEST_SAMPLES = 1.1, 32  # vectors for each state in the window, and in an empty one
PER_STEP = 2e-5  # seconds for a step of one panel of 32 vectors, which no added rank shortens
SETUP_ROW, SETUP_ENTRY = 8e-6, 1e-6  # seconds for the order, the look, the colours and the way back
CLUMP_PRODUCTS = 1.2e-10  # seconds for a row of a product, over the square of its length
LAST_STEPS = 3.5  # of a purification, after the window has reached the width of the spectrum
FEW_STATES = 0.01  # of all, in its window: the noisy traces could not place mu among more
CLUMP_BYTES = 150  # for each entry of the step
FILTER_ORDER, SUBSPACE_OPERATIONS, SUBSPACE_EIGHS = 0.9, 7, 2.2

# The engine `petsc`
PETSC_STEP = 6  # the time of MatMatMult on a panel, over that of our kernel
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
    teams: int
    petsc: bool


@dataclass(frozen=True)
class Extent:
    """What level 0 needs if it has no blocks: so many `probes`, perhaps in `single` precision, or
    else so many `passes` of tiles. Products keep so many entries in a `row` of rho."""

    probes: float
    single: bool
    row: float
    passes: int


@dataclass(frozen=True)
class Plan:
    """How level 0 is made: by the `engine` "probes", "products" or "tiles".

    `block` and `tile` are numbers of rows. A `block` of 0 means that no level of blocks follows,
    and a `tile` of `CLUMP` that the tiles are the clumps of H.
    `width` is the window's half-width over the spectrum's, or 0 for the Fermi function itself.
    """

    engine: str
    width: float
    block: int
    tile: int
    seconds: float
    bytes_total: float
    bytes_root: float

    @property
    def projects(self) -> bool:
        """Whether the window's states go on to a level of blocks."""
        return bool(self.block and self.width)


def team_count(n: int, ranks: int, asked: int | None) -> int:
    """Return the number of teams among which the probes of n rows are divided."""
    return min(asked or max(ranks // -(-n // TEAM_ROWS), 1), ranks)


def tile_rate(size: float) -> float:
    """Operations a second in products of tiles of this size."""
    return GEMM * size / (size + HALF_RATE_TILE)


def worth_diagonalising(dim: int, entries: int, effort: float) -> bool:
    """Whether that beats a further level of this relative `effort`, on a G of such a size."""
    series = SERIES_OPERATIONS * entries**2 / max(dim, 1) / GEMM
    return dim <= LARGEST_LAST and LAST_EIGHS * EIGH * dim**3 <= effort * series + PER_LEVEL


def with_blocks(geometry: Geometry, width: float, order: float, states: float) -> Plan:
    """Return the plan for a series of `order` by tiles, whose window's `states` go on in blocks."""
    n, ranks, reach = geometry.n, geometry.ranks, float(geometry.cone(order))
    largest = min(LARGEST_BLOCK, max(n / ranks, SMALLEST_BLOCK))
    blocks = np.clip(BLOCKS * reach, SMALLEST_BLOCK, largest)
    rest, stored, block = min(_deeper_levels(geometry, order, states / n, int(b)) for b in blocks)
    tile, seconds, size = _series_of_tiles(geometry, order)
    slower, larger = (PETSC_LEVELS, PETSC_BYTES) if geometry.petsc else (1, 1)
    seconds, size = seconds + slower * rest / ranks, size + larger * AT_ONCE * stored
    return Plan("tiles", width, block, tile, seconds, _base_bytes(geometry) + size, 0)


def _series_of_tiles(geometry: Geometry, order: float) -> tuple[int, float, float]:
    """Return the size of a `BlockSeries`' tiles, its seconds and its bytes.

    It multiplies rows of the whole range by T_m, about m = sqrt(order) times.
    """
    n, parts, reach, m = geometry.n, geometry.parts, float(geometry.cone(order)), np.sqrt(order)
    tile = 16 if geometry.petsc or reach < 300 else 32 if reach < 1000 else 64
    wide, narrow = min(reach + 2 * tile, n), min(float(geometry.cone(m)) + 2 * tile, n)
    operations, T_m = parts**2 * n * GIANT_PRODUCTS * m * wide * narrow, 16 * parts * n * narrow
    if geometry.petsc:
        rate = max(AIJ_OPERATIONS, tile_rate(narrow) / PETSC_LEVELS)
        return tile, operations / rate / geometry.ranks, PETSC_BYTES * T_m
    return tile, operations / tile_rate(tile) / geometry.ranks, T_m


def without_blocks(
    geometry: Geometry, width: float, order: float, states: float, extent: Extent
) -> Iterator[Plan]:
    """Yield the ways to find only the wanted entries of a series of `order`.

    The window's `states` are then found from filtered random vectors.
    """
    n, parts, ranks, teams = geometry.n, geometry.parts, geometry.ranks, geometry.teams
    samples = SPARE_SAMPLES * states + FEWEST_SAMPLES if width else 0
    if samples > LARGEST_LAST:
        return
    rest = n * (SETUP_ROW + SETUP_ENTRY * geometry.row_entries) / ranks + PER_RUN
    rest += _series_seconds(geometry, samples, FILTER_ORDER * order, ranks)
    rest += parts**2 * SUBSPACE_OPERATIONS * n * samples**2 / GEMM / ranks
    rest += parts**2 * SUBSPACE_EIGHS * EIGH * samples**3 / speed_up(samples, geometry.cores)
    # The samples with an eighth to spare, and on each rank three small matrices in their basis.
    small = 8 * parts * samples**2
    size = _base_bytes(geometry) + 9 * parts * n * samples + (3 * ranks + LAST_COPIES) * small
    size += PER_RANK_PROBING * ranks

    probes = n if n <= ALWAYS_EXACT or extent.probes > MOST_COLOURS * n else extent.probes
    vectors = probes / teams / (2 if extent.single else 1)
    seconds = _series_seconds(geometry, vectors, order, ranks / teams)
    copies = teams * n * (PROBING_ROW + parts * PROBING_ENTRY * geometry.row_entries)
    yield Plan("probes", width, 0, 64, seconds + rest, size + copies, LAST_COPIES * small)

    if not width:
        tile, seconds, T_m = _series_of_tiles(geometry, order)
        yield Plan("tiles", 0, 0, tile, extent.passes * seconds + rest, size + T_m, 0)
    elif states <= FEW_STATES * n and geometry.row_entries >= LONG_ROW:
        # Each step, of two products, makes the step 2.6 times as steep.
        seconds = clump_seconds(
            geometry, extent.row, 2 * (LAST_STEPS - np.log(width) / np.log(2.6))
        )
        size += CLUMP_BYTES * parts * n * extent.row * (PETSC_BYTES if geometry.petsc else 1)
        yield Plan("products", width, 0, CLUMP, seconds + rest, size, LAST_COPIES * small)


def clump_seconds(geometry: Geometry, row: float, products: float) -> float:
    """Return the time of so many Hermitian `products` of clumps, whose rows have this length."""
    seconds = products * geometry.parts**2 * geometry.n * (row + 8 * CLUMP) ** 2 * CLUMP_PRODUCTS
    return float(seconds * (PETSC_LEVELS if geometry.petsc else 1) / geometry.ranks)


def _base_bytes(geometry: Geometry) -> float:
    return geometry.n * (geometry.row_entries * (PER_ENTRY + PER_REAL * geometry.parts) + PER_ROW)


def _series_seconds(geometry: Geometry, vectors: float, order: float, ranks: float) -> float:
    """Return the time of the recurrence on vectors in double precision, whose rows are divided."""
    parts, rows = geometry.parts, geometry.n / ranks
    step = parts * (ROW + ENTRY * parts * geometry.row_entries) * rows
    step *= PETSC_STEP if geometry.petsc else IN_CACHE if rows < CACHED_ROWS else 1
    return vectors * order * (step + PER_STEP / 32)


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

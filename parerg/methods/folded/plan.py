"""Chooses level 0's window, engine and block size by a model of their cost.

The rates are those of one core of a current x86 processor. Only their ratios affect the choice.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parerg.linalg.kernels import LANES
from parerg.methods.folded.probe import Growth
from parerg.parallel.threads import speed_up

GEMM = 42e9  # operations a second in large products
ROW, ENTRY = 2e-9, 0.75e-9  # seconds to advance a panel by one row, and by each of its entries
OUT_OF_CACHE = 1.45  # the slowdown for panels that span the sample
EIGH = 2.5e-10  # seconds to diagonalise, over the cube of the dimension
PER_BLOCK = 5e-4  # seconds of bookkeeping
FRESH = 2e-9  # seconds to touch a byte of new memory
AT_ONCE = 0.7  # the share of the levels' bytes that is held at the peak
LARGEST_BLOCK = 3072  # a block's own G is a dense matrix on one rank
LARGEST_LAST = 6000  # the last level is diagonalised on one rank
WIDTHS = 0.5 * 0.85 ** np.arange(24)  # the half-widths tried, over that of the spectrum
BLOCKS = np.array([0.15, 0.2, 0.28, 0.4, 0.55, 0.75])  # the block sizes tried, over the range


@dataclass(frozen=True)
class Shape:
    """What the cost depends on. `parts` is the real numbers in an entry.

    `cores` are those on which rank 0 may diagonalise.
    """

    n: int
    row_entries: float
    parts: int
    growth: Growth
    ranks: int
    cores: int


@dataclass(frozen=True)
class Plan:
    """`engine` is "cones", "tiles" or "whole". `block` is the rows of a block, `tile` of a tile.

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
    return GEMM * size / (size + 45)


def worth_diagonalising(dim: int, entries: int, effort: float) -> bool:
    """Whether that beats a further level of this relative `effort`, on a G of such a size."""
    series = 60 * entries**2 / max(dim, 1) / GEMM
    return dim <= LARGEST_LAST and 3 * EIGH * dim**3 <= effort * series + 0.02


def _below(shape: Shape, order: float, share: float, block: int) -> tuple[float, float, int]:
    """The processor seconds and the bytes of all that follows level 0's series, and `block`."""
    n, volume, work = shape.n, shape.growth, shape.parts**2
    reach = float(volume(order))
    surface = float(volume(order + 1) - volume(order)) * (block / reach) ** (1 - 1 / volume.power)
    kept = min(share * block + 4 * max(surface, np.sqrt(block) / 8), block)
    dim, row = n * kept / block, min(reach + block, n)
    basis = work * n * ((block + 2 * kept) * row + 6 * kept * block) / (0.6 * GEMM)
    basis += PER_BLOCK * n / block
    coupled = min(0.85 * 1.73**volume.power * reach + block, n) * kept / block  # a row of G
    levels = (
        1.8 * work * dim * coupled * (25 * volume.power * coupled + 48 * kept) / tile_rate(kept)
    )
    levels = min(levels, 3 * EIGH * work * dim**3 * shape.ranks)
    stored = 8 * shape.parts * (dim * (2 * row + 3 * block + 5 * coupled) + 6e6 * shape.ranks)
    return basis + levels + FRESH * stored + 0.05 * shape.ranks, stored, block


def plans(shape: Shape, width: float, order: float, share: float) -> Iterator[Plan]:
    """The ways to run a series of `order` whose window holds `share` of the states."""
    n, volume, parts = shape.n, shape.growth, shape.parts
    steps = np.arange(1, order + 1)
    step = parts * (ROW + ENTRY * parts * shape.row_entries) / LANES
    base = n * shape.row_entries * (40 + 24 * parts) + n * 300

    reach, ranks = float(volume(order)), shape.ranks
    blocks = np.clip(BLOCKS * reach, 4 * LANES, min(LARGEST_BLOCK, max(n / ranks, 4 * LANES)))
    rest, stored, block = min(_below(shape, order, share, int(size)) for size in blocks)
    if not width:
        rest = stored = 0.0
    stored *= AT_ONCE
    if 2 * reach < n:
        seconds = n * step * volume(steps).sum() * (1 if reach < 3000 else OUT_OF_CACHE)
        yield Plan("cones", width, block, LANES, (seconds + rest) / ranks, base + stored, 0)

    tile, giant = 32 if reach < 1000 else 64, np.sqrt(order)
    wide, narrow = min(reach + 2 * tile, n), min(float(volume(giant)) + 2 * tile, n)
    seconds = parts**2 * n * 3.5 * giant * wide * narrow / tile_rate(tile)
    memory = base + stored + 16 * parts * n * narrow
    yield Plan("tiles", width, block, tile, (seconds + rest) / ranks, memory, 0)

    states = 1.1 * share * n + 2 * LANES if width else 0
    needed = n * (1 - 0.4 * min(6 / max(shape.row_entries, 1), 1) ** 2)  # the rest is implied
    seconds = needed * step * OUT_OF_CACHE * volume(np.minimum(steps, order - steps) + 8).sum()
    seconds += states * n * 0.9 * order * step * OUT_OF_CACHE + parts**2 * 7 * n * states**2 / GEMM
    last = parts**2 * 2.2 * EIGH * states**3 / speed_up(states, shape.cores)
    seconds = seconds / ranks + last + 3e-6 * order * n / LANES / 8
    if states <= LARGEST_LAST:
        small = 8 * parts * states**2
        memory = base + 9 * parts * n * states + (3 * ranks + 13) * small + 3e7 * ranks
        yield Plan("whole", width, n, LANES, seconds, memory, 13 * small)

"""The way back up: rho_l = Delta_l + U rho_(l+1) U*, on the wanted entries alone."""

from collections.abc import Callable, Iterator

import numpy as np

from parerg.linalg.rows import Rows
from parerg.linalg.tiles.exchange import adjoint, moved
from parerg.linalg.tiles.matrix import Tiles, Tiling
from parerg.linalg.tiles.product import KEEP_ALL, hermitian_part, multiply, times_block
from parerg.methods.folded.state import Track
from parerg.parallel.runtime import MPI

ROWS = 1 << 14  # of level 0, lifted at once


def lifted_density(track: Track, last: np.ndarray, H: Rows, tick: Callable[[], None]) -> np.ndarray:
    """Level 0's rho, stored like H, from the last level's change. The stages are used up."""
    if track.space is None:
        return last + sum(
            stage.delta for stage in track.stages if isinstance(stage.delta, np.ndarray)
        )
    rho, track.space = hermitian_part(track.space.A.with_data(last), KEEP_ALL), None
    while True:
        stage = track.stages.pop()
        assert stage.basis is not None
        U = adjoint(stage.basis)
        if isinstance(stage.delta, np.ndarray):
            break
        delta = hermitian_part(moved(stage.delta, U.rows, U.rows), KEEP_ALL)
        half = multiply(U, rho, 0.0)
        rho = multiply(half, stage.basis, KEEP_ALL, plus=[(1.0, delta)], mask=delta, hermitian=True)
    values = [stage.delta[:0]]
    for span in _spans(U.rows):
        tick()
        rows = U.rows.extent(span)
        wanted = H.local[rows.start - H.start : rows.stop - H.start]
        mask = Tiles.from_csr(U.rows, U.rows, span, wanted)
        half = multiply(U.part(span), rho, 0.0)
        values.append(
            multiply(half, stage.basis, KEEP_ALL, mask=mask, hermitian=True).entries(wanted)
        )
    return stage.delta + np.concatenate(values)


def lifted_vectors(track: Track, block: np.ndarray) -> np.ndarray:
    """The last level's vectors at level 0."""
    owner = track.space.A.rows if track.space else None
    for stage in reversed(track.stages):
        if stage.basis is not None and owner is not None:
            U = adjoint(moved(stage.basis, owner, stage.basis.columns))
            block, owner = times_block(U, block), U.rows
    return block


def _spans(tiling: Tiling) -> Iterator[range]:
    """This rank's tiles in pieces, as many on every rank."""
    mine = tiling.mine
    count = tiling.comm.allreduce(tiling.height(mine) // ROWS + 1, op=MPI.MAX)
    for piece in range(count):
        yield mine[len(mine) * piece // count : len(mine) * (piece + 1) // count]

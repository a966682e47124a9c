"""The way back up, from the last level to the rows of H."""

from collections.abc import Callable, Iterator

import numpy as np

from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling
from parerg.linalg.rows import Rows
from parerg.methods.folded.state import ChannelState
from parerg.parallel.runtime import MPI

ROWS = 1 << 14  # of level 0, lifted at once: their dense tiles take some tens of MB


def lift_density(channel: ChannelState, last: np.ndarray, tick: Callable[[], None]) -> np.ndarray:
    """rho_l = Delta_l + U_l rho_(l+1) U_l*, from the `last` level's Delta up to level 0.

    Each rho_l is found only on the pattern of its level's H, and the result is stored like H. Each
    Delta is made Hermitian first, since the products compute one triangle and mirror it. The
    channel's corrections are used up.
    """
    if channel.operators is None:
        return last + sum(c.delta for c in channel.corrections if isinstance(c.delta, np.ndarray))
    rho, channel.operators = channel.operators.H.with_values(last).hermitian_part(KEEP_ALL), None
    while True:
        level = channel.corrections.pop()
        assert level.basis is not None
        U = level.basis.adjoint()
        if isinstance(level.delta, np.ndarray):
            return level.delta + _on_pattern(U, rho, level.basis, channel.hamiltonian.H, tick)
        delta = level.delta.redistributed(U.rows, U.rows).hermitian_part(KEEP_ALL)
        half = U.times(rho, 0.0)
        rho = half.times(level.basis, KEEP_ALL, plus=[(1.0, delta)], mask=delta, hermitian=True)


def lift_vectors(channel: ChannelState, vectors: np.ndarray) -> np.ndarray:
    """U_0 U_1 ... times the last level's `vectors`."""
    owners = channel.operators.H.rows if channel.operators else None
    for level in reversed(channel.corrections):
        if level.basis is not None and owners is not None:
            U = level.basis.redistributed(owners, level.basis.columns).adjoint()
            vectors, owners = U.times_vectors(vectors), U.rows
    return vectors


def _on_pattern(
    U: BlockMatrix, rho: BlockMatrix, U_adjoint: BlockMatrix, H: Rows, tick: Callable[[], None]
) -> np.ndarray:
    """U rho U*, stored like H."""
    values = []
    for span in _spans(U.rows):
        tick()
        rows = U.rows.extent(span)
        wanted = H.local[rows.start - H.start : rows.stop - H.start]
        mask, half = U.from_csr(U.rows, U.rows, span, wanted), U.part(span).times(rho, 0.0)
        values.append(half.times(U_adjoint, KEEP_ALL, mask=mask, hermitian=True).entries(wanted))
    return np.concatenate(values)


def _spans(tiling: Tiling) -> Iterator[range]:
    """This rank's tiles in pieces, as many on every rank."""
    mine = tiling.mine
    count = tiling.comm.allreduce(tiling.height(mine) // ROWS + 1, op=MPI.MAX)
    for piece in range(count):
        yield mine[len(mine) * piece // count : len(mine) * (piece + 1) // count]

"""Chebyshev series of a Hermitian block matrix Y with its spectrum in [-1, 1], by rows."""

from collections.abc import Callable, Iterator

import numpy as np

from parerg.linalg.blocks import BlockMatrix, combine

COARSEST = 3e-3  # the largest drop threshold, however small a term's coefficient
MOST_GROWTH = 4.0  # errors of successive terms differ in sign, so the worst case is not charged
TRACE_ONLY = 0.03  # times sqrt(drop), for terms that only give traces, where errors enter squared


def chebyshev_rows(
    Y: BlockMatrix, span: range, drops: np.ndarray, tick: Callable[[], None]
) -> Iterator[BlockMatrix]:
    """The rows `span` of T_0, T_1, ..., from T_(k+1) = 2 T_k Y - T_(k-1). Collective.

    There is one for each of the thresholds `drops`.
    """
    previous, current = Y.unit(span), Y.part(span)
    yield from (previous, current)[: len(drops)]
    for drop in drops[2:]:
        tick()
        following = current.times(Y, drop, factor=2, plus=[(-1.0, previous)], hermitian=True)
        previous, current = current, following
        yield current


def term_thresholds(coefficients: np.ndarray, drop: float) -> np.ndarray:
    """What each term may drop. An error in T_k grows at most linearly in the terms after it."""
    influence = np.cumsum(np.cumsum(abs(coefficients[::-1])))[::-1]
    return np.minimum(drop / np.clip(influence, 1e-300, MOST_GROWTH), max(COARSEST, drop))


class BlockSeries:
    """One long series in about 3 sqrt(order) products, after Paterson and Stockmeyer.

    With T_(jm + i) = 2 T_i T_jm - T_(jm - i) and T_jm = T_j(T_m), it becomes the sum over j of
    B_j T_j(T_m), where B_j = sum of `table[j, i]` T_i has an order below m.
    """

    def __init__(self, Y: BlockMatrix, series: np.ndarray, drop: float) -> None:
        self.Y, self.order, self.drop = Y, len(series) - 1, drop
        self.m = 1 << round(np.log2(max(1.5 * self.order, 4)) / 2)
        self.T_m, minus_one = Y, [(-1.0, Y.unit())]
        for _ in range(self.m.bit_length() - 1):  # T_2k = 2 T_k T_k - 1
            T = self.T_m
            self.T_m = T.times(T, self.drop / self.m, factor=2, plus=minus_one, hermitian=True)
        self.table = np.zeros((self.order // self.m + 1, self.m))
        self.table.flat[: len(series)] = series
        for j in range(len(self.table) - 1, 0, -1):
            self.table[j - 1, :0:-1] -= self.table[j, 1:]
            self.table[j, 1:] *= 2

    def rows(self, span: range, tick: Callable[[], None]) -> tuple[BlockMatrix, np.ndarray]:
        """The series' tile rows `span`, and their share of the trace of each T_k. Collective."""
        low = list(chebyshev_rows(self.Y, span, np.full(self.m, self.drop), tick))
        moments = np.zeros(self.table.shape)
        rough = np.full(len(self.table), TRACE_ONLY * np.sqrt(self.drop))
        for j, T_jm in enumerate(chebyshev_rows(self.T_m, span, rough, tick)):
            moments[j] = [T_i.dot(T_jm) for T_i in low]
            if j:
                moments[j, 1:] = 2 * moments[j, 1:] - moments[j - 1, :0:-1]
        later: list[tuple[float, BlockMatrix]] = []
        total = combine(list(zip(self.table[-1], low, strict=True)), self.drop)
        for j in range(len(self.table) - 2, -1, -1):  # Clenshaw's recurrence
            tick()
            plus = [*zip(self.table[j], low, strict=True), *later]
            later = [(-1.0, total)]
            total = total.times(
                self.T_m, self.drop, factor=2 if j else 1, plus=plus, hermitian=True
            )
        return total, moments.ravel()[: self.order + 1]

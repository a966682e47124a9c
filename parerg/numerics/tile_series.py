"""Chebyshev series of a Hermitian tile matrix with its spectrum in [-1, 1], by rows."""

from collections.abc import Callable, Iterator

import numpy as np

from parerg.linalg.tiles.matrix import Tiles
from parerg.linalg.tiles.product import Term, combine, multiply

COARSEST = 3e-3  # the largest drop threshold, however small a term's coefficient


def terms(Y: Tiles, span: range, drops: np.ndarray, tick: Callable[[], None]) -> Iterator[Tiles]:
    """Rows of T_0, T_1, ... of Y, one for each of the thresholds `drops`. Collective."""
    previous, current = Tiles.identity(Y.rows, span, Y.data.dtype), Y.part(span)
    yield from (previous, current)[: len(drops)]
    for drop in drops[2:]:
        tick()
        following = multiply(current, Y, drop, factor=2, plus=[(-1.0, previous)], hermitian=True)
        previous, current = current, following
        yield current


def thresholds(coefficients: np.ndarray, drop: float) -> np.ndarray:
    """What each term may drop. An error in T_k grows at most linearly in the terms after it."""
    influence = np.cumsum(np.cumsum(abs(coefficients[::-1])))[::-1]
    return np.minimum(drop / np.clip(influence, 1e-300, 4.0), max(COARSEST, drop))


class TileSeries:
    """One long series in about 3 sqrt(order) products, after Paterson and Stockmeyer.

    It is written as a series in T_m, whose coefficients are series of order below m.
    """

    def __init__(self, Y: Tiles, series: np.ndarray, drop: float) -> None:
        self.Y, self.order, self.drop = Y, len(series) - 1, drop / 8
        self.m = 1 << round(np.log2(max(1.5 * self.order, 4)) / 2)
        self.giant, identity = Y, Tiles.identity(Y.rows, Y.span, Y.data.dtype)
        for _ in range(self.m.bit_length() - 1):
            self.giant = multiply(
                self.giant,
                self.giant,
                self.drop / self.m,
                factor=2,
                plus=[(-1.0, identity)],
                hermitian=True,
            )
        # T_(jm + i) = 2 T_i T_jm - T_(jm - i)
        self.table = np.zeros((self.order // self.m + 1, self.m))
        self.table.flat[: len(series)] = series
        for j in range(len(self.table) - 1, 0, -1):
            self.table[j - 1, :0:-1] -= self.table[j, 1:]
            self.table[j, 1:] *= 2

    def rows(self, span: range, tick: Callable[[], None]) -> tuple[Tiles, np.ndarray]:
        """The series' tile rows `span`, and their share of the trace of each T_k. Collective."""
        babies = list(terms(self.Y, span, np.full(self.m, self.drop), tick))
        moments = np.zeros(self.table.shape)
        # Dropped tiles enter a trace squared, so steps that only give traces may be rough.
        rough = np.full(len(self.table), 0.03 * np.sqrt(self.drop))
        for j, giant in enumerate(terms(self.giant, span, rough, tick)):
            moments[j] = [baby.dot(giant) for baby in babies]
            if j:
                moments[j, 1:] = 2 * moments[j, 1:] - moments[j - 1, :0:-1]
        later: list[Term] = []
        total = combine(list(zip(self.table[-1], babies, strict=True)), self.drop)
        for j in range(len(self.table) - 2, -1, -1):  # Clenshaw's recurrence
            tick()
            plus = [*zip(self.table[j], babies, strict=True), *later]
            later = [(-1.0, total)]
            total = multiply(
                total, self.giant, self.drop, factor=2 if j else 1, plus=plus, hermitian=True
            )
        return total, moments.ravel()[: self.order + 1]

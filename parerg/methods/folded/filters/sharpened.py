"""A deeper level's step X', as a function of the projected X and G."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebdiv, chebmul

from parerg.linalg.blocks import BlockMatrix, combine
from parerg.linalg.chebyshev.block_series import chebyshev_rows, term_thresholds
from parerg.methods.folded.filters.filter import FilterRows, Square
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.parallel.events import phase

HELD = 16  # terms that are kept before they are added up
# Multiples of the drop threshold. A finished matrix is a sum or product of two others, and a
# partial sum is thinned several times. T_k's errors are weighted by its coefficient first.
FACTOR_DROP, PARTIAL_SUM_DROP, TERM_DROP = 1 / 2, 1 / 8, 4
ODD_WITHIN = 0.01  # a smaller even part is left out
ROW_GROWTH = 0.25  # of a row of G, for each term: dropping keeps T_k from growing by all of it


def series_in_G(series: np.ndarray) -> dict[str, np.ndarray]:
    """Write the sum of c_k T_k(x) as a + b x, and give a, b and their relatives as series in y.

    With G = 1 - x x and y = 1 - 2 G, T_2k(x) = T_k(y), and T_(2k + 1) = 2 x T_2k - T_(2k - 1).
    """
    count = (len(series) + 1) // 2 + 1

    def padded(terms: np.ndarray, length: int = count) -> np.ndarray:
        return np.append(terms, np.zeros(length))[:length]

    a, odd = padded(series, 2 * count).reshape(-1, 2).T
    signs = (-1.0) ** np.arange(count)
    b = 2 * signs * np.cumsum((signs * odd)[::-1])[::-1]
    b[0] /= 2
    G, one_minus_G = [0.5, -0.5], [0.5, 0.5]
    return {
        "b": b,
        "b(1-G)": padded(chebmul(b, one_minus_G)),
        "a": a,
        "a/G": padded(chebdiv(a, G)[0]),
    }


class SharpenedFilter:
    """X' = a(G) + b(G) X: a `series` of X in which each X X is replaced by 1 - G.

    The series must be -1 and 1 at the ends, so that a = 0 and b = 1 at G = 0. A ghost, which mixes
    states far above and far below the window, has any X but G = 0, and so stays as it is. The
    level's change in rho is (X - X') / 2.

    Under the same replacement, X' X' = b [b (1 - G)] + a a + [2 (a / G) X] [b G]. The last term
    is 2 a b X. X couples states to ghosts by the square root of what the bases discard, and
    factors that vanish at G = 0 on both of its sides keep that out of the next G. A centred
    window has a = 0.
    """

    def __init__(self, operators: ProjectedOperators, series: np.ndarray, drop: float) -> None:
        self.operators, self.drop, G = operators, drop, operators.G
        self.tiling, self.dtype, self.delta_starts = G.rows, G.dtype, operators.H.value_starts
        self.y = combine([(1.0, G.unit()), (-2.0, G)], 0.0)
        self.coefficients = series_in_G(series)
        count = len(self.coefficients["a"])
        self.order = 2 * count - 1
        self.square: Square = (("b", "b(1-G)"), ("a", "a"), ("2(a/G)X", "bG"))
        if abs(self.coefficients["a"]).sum() <= ODD_WITHIN * drop:
            del self.coefficients["a"], self.coefficients["a/G"]
            self.square = self.square[:1]
        # Both halves of the series count, since the traces serve other steps too.
        sizes = abs(np.append(series, np.zeros(2 * count - len(series)))).reshape(-1, 2).sum(axis=1)
        self.drops = term_thresholds(sizes, TERM_DROP * drop)
        stored = G.entries_stored() / max(operators.dim, 1)
        self.row_entries = max(min(ROW_GROWTH * count * stored, operators.dim), 1)

    def rows(self, span: range, tick: Callable[[], None]) -> FilterRows:
        """See `Filter`."""
        with phase("Sharpen"):
            X, drop = self.operators.X, FACTOR_DROP * self.drop
            X_rows, H = X.part(span), self.operators.H.part(span)
            of_G, traces = self._functions_of_G(X_rows, tick)
            b, a = of_G["b"], of_G.get("a")
            sharp = b.times(X, drop, plus=[] if a is None else [(1.0, a)])
            if a is not None:
                of_G["2(a/G)X"] = of_G.pop("a/G").times(X, drop, factor=2)
                of_G["bG"] = combine([(1.0, b), (-1.0, of_G["b(1-G)"])], drop)
            delta = H.stored_like([(0.5, X_rows), (-0.5, sharp)])
            return FilterRows({"X": sharp, "H": H, **of_G}, delta, traces)

    def _functions_of_G(
        self, X: BlockMatrix, tick: Callable[[], None]
    ) -> tuple[dict[str, BlockMatrix], np.ndarray]:
        """Each series in y on the rows of `X`, and those rows' share of Tr T_k(x)."""
        sums: dict[str, list[tuple[float, BlockMatrix]]] = {name: [] for name in self.coefficients}
        traces = np.zeros((len(self.drops), 2))
        for k, T in enumerate(chebyshev_rows(self.y, X.span, self.drops, tick)):
            traces[k] = T.trace(), T.dot(X)
            if k:
                traces[k, 1] = 2 * traces[k, 1] - traces[k - 1, 1]
            for name, held in sums.items():
                held.append((self.coefficients[name][k], T))
                if len(held) > HELD:
                    held[:] = [(1.0, combine(held, PARTIAL_SUM_DROP * self.drop))]
        drop = FACTOR_DROP * self.drop
        return {name: combine(held, drop) for name, held in sums.items()}, traces.ravel()

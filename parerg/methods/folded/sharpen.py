"""A deeper level's step as a function of the last one's.

A series in X is written as a(G) + b(G) X, with X X replaced by 1 - G. A ghost, which mixes states
far above and far below the window, has any X but G = 0, where a = 0 and b = 1: it stays as it is.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebdiv, chebmul

from parerg.linalg.tiles.exchange import adjoint
from parerg.linalg.tiles.matrix import Tiles
from parerg.linalg.tiles.product import KEEP_ALL, Term, combine, hermitian_part, multiply
from parerg.methods.folded.sweep import Chunk, Space
from parerg.numerics.tile_series import terms, thresholds
from parerg.parallel.events import phase

HELD = 16  # terms that are kept before they are added up


class NextStep:
    """The step `series`, of X, which must be -1 and 1 at the ends.

    With X X = 1 - G, the next G is 1 - a a - b e - 2 a b X, where e = b (1 - G). The last term is
    formed as (a / G) X (G b). X couples states to ghosts by the square root of what the bases
    discard, and factors that vanish at G = 0 on both of its sides keep that out of the next G.
    """

    def __init__(self, space: Space, series: np.ndarray, drop: float) -> None:
        self.space, self.drop, G = space, drop, space.G
        self.tiling, self.dtype = G.rows, G.data.dtype
        self.delta_starts = space.A.offsets[space.A.indptr]
        self.Y = combine([(1.0, Tiles.identity(G.rows, G.span, self.dtype)), (-2.0, G)], 0.0)
        # T_2k(x) = T_k(y) for y = 2 x x - 1, and T_(2k + 1) = 2 x T_2k - T_(2k - 1).
        count = (len(series) + 1) // 2 + 1
        even, odd = np.append(series, np.zeros(2 * count - len(series))).reshape(-1, 2).T
        signs = (-1.0) ** np.arange(count)
        b = 2 * signs * np.cumsum((signs * odd)[::-1])[::-1]
        b[0] /= 2
        e = np.append(chebmul(b, [0.5, 0.5]), np.zeros(count))[:count]
        reduced = np.append(chebdiv(even, [0.5, -0.5])[0], np.zeros(count))[:count]
        self.shifted, self.order = abs(even).sum() > 0.01 * drop, 2 * count - 1
        self.table = np.array([b, e, even, reduced][: 4 if self.shifted else 2])
        self.pairs = (("b", "e"), ("a", "a"), ("c", "d"))[: 3 if self.shifted else 1]
        # Both halves of the series count, since the traces serve other steps too.
        self.drops = thresholds(abs(even) + abs(odd), 4 * drop)
        stored = G.comm.allreduce(len(G.data)) / max(G.rows.dim, 1)
        self.row_width = max(min(0.25 * count * stored, G.rows.dim), 1)

    def rows(self, span: range, tick: Callable[[], None]) -> Chunk:
        """See `Source`."""
        with phase("Sharpen"):
            X, A = self.space.X, self.space.A.part(span)
            identity = Tiles.identity(self.tiling, span, self.dtype)
            sums: list[list[Term]] = [[] for _ in self.table]
            moments = np.zeros((len(self.drops), 2))
            for k, term in enumerate(terms(self.Y, span, self.drops, tick)):
                moments[k] = identity.dot(term), term.dot(X)
                if k:
                    moments[k, 1] = 2 * moments[k, 1] - moments[k - 1, 1]
                for held, coefficient in zip(sums, self.table[:, k], strict=True):
                    held.append((coefficient, term))
                    if len(held) > HELD:
                        held[:] = [(1.0, combine(held, self.drop / 8))]
            b, e, *even = (combine(held, self.drop / 2) for held in sums)
            M = multiply(b, X, self.drop / 2, plus=[(1.0, a) for a in even[:1]])
            matrices = {"X": M, "A": A, "b": b, "e": e}
            if self.shifted:
                matrices["a"], matrices["c"] = (
                    even[0],
                    multiply(even[1], X, self.drop / 2, factor=2),
                )
                matrices["d"] = combine([(1.0, b), (-1.0, e)], self.drop / 2)
            delta = combine([(0.0, A), (0.5, X.part(span)), (-0.5, M)], KEEP_ALL, mask=A)
            return Chunk(matrices, delta.data, moments.ravel())


def unblurred(space: Space, drop: float) -> Space:
    """Restore G = 1 - X X where G is near 1.

    What a basis discards makes G sink a little, and each level multiplies that by the square of
    its zoom. G (1 - G - X X) G is the loss, without the ghosts.
    """
    with phase("Sharpen"):
        X, G = space.X, space.G
        square, odd = multiply(G, G, drop, hermitian=True), multiply(G, X, drop)
        plus = [(1.0, G), (1.0, square)]
        G = multiply(square, G, drop, factor=-1, plus=plus, hermitian=True)
        G = multiply(odd, adjoint(odd), drop, factor=-1, plus=[(1.0, G)], hermitian=True)
        return Space(X, hermitian_part(G, drop), space.A)

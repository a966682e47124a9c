"""The three matrices of a level below level 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling
from parerg.methods.folded.filters.filter import Square
from parerg.parallel.allocation import release
from parerg.parallel.events import phase

SQUARE_DROP = 1 / 4  # of the drop threshold, for each of the up to three products in G


@dataclass(frozen=True)
class ProjectedOperators:
    """The step X, its window function G, and H, which is stored on all the wanted tiles of rho."""

    X: BlockMatrix
    G: BlockMatrix
    H: BlockMatrix

    @property
    def dim(self) -> int:
        """The dimension of the level."""
        return self.G.rows.dim

    def redistributed(self, tiling: Tiling) -> ProjectedOperators:
        """The same, with other owners."""
        X, G, H = (matrix.redistributed(tiling, tiling) for matrix in (self.X, self.G, self.H))
        return ProjectedOperators(X, G, H)


def project(
    basis: BlockMatrix, reduced: Callable[[str], BlockMatrix], square: Square, drop: float
) -> ProjectedOperators:
    """The next level: U* X U, G = U* (1 - X X) U, and U* H U.

    `basis` is U*, and `reduced(name)` gives U* times the filter's matrix of that name, once. With
    X X = sum of L R*, G is 1 - sum of (U* L) (U* R)*. The inner sum runs over the whole level, so
    G keeps the Feshbach coupling U* X Q X U through the discarded space Q = 1 - U U*.

    The order keeps down the run's peak of memory, which is here. U is made twice for that.
    """
    H = reduced("H").times(basis.adjoint(), KEEP_ALL, hermitian=True).hermitian_part(KEEP_ALL)
    step, G = reduced("X"), H.unit()
    release()
    for left, right in square:
        factors = {name: step if name == "X" else reduced(name) for name in sorted({left, right})}
        G = G.minus_product(factors[left], factors[right], SQUARE_DROP * drop)
        del factors
    X = step.times(basis.adjoint(), drop, hermitian="X" in square[0])
    del step
    return ProjectedOperators(X.hermitian_part(drop), G.hermitian_part(drop), H)


def restore_G(operators: ProjectedOperators, drop: float) -> ProjectedOperators:
    """G + G (1 - G - X X) G, which is 1 - X X again where G is near 1.

    What a basis discards makes G sink a little, and each level multiplies that by the square of
    its zoom. The factors G keep the ghosts out of the correction.
    """
    with phase("Sharpen"):
        X, G = operators.X, operators.G
        GG, GX = G.times(G, drop, hermitian=True), G.times(X, drop)
        G = GG.times(G, drop, factor=-1, plus=[(1.0, G), (1.0, GG)], hermitian=True)
        G = GX.times(GX.adjoint(), drop, factor=-1, plus=[(1.0, G)], hermitian=True)
        return ProjectedOperators(X, G.hermitian_part(drop), operators.H)

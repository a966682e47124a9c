"""Level 0's step in a gap, by repeated sharpening: X <- a X (3 - a a X X) / 2, from X = H - mu.

This is the Newton-Schulz iteration for the sign, or McWeeny's purification of rho. Every iterate is
a smooth function of H, and so no longer in range than rho itself, while the Chebyshev polynomials
that would make the same step reach several times as far. That decides where rows are long.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.blocks import BlockMatrix, Tiling
from parerg.linalg.chebyshev.recurrence import scaled
from parerg.linalg.rows import Rows
from parerg.methods.folded.filters.window import Window
from parerg.numerics.kaiser import KNOTS, Step
from parerg.parallel.events import phase

# Of the window's half-width: the step is -1 or 1 beyond this, as Kaiser's nearly is. States that
# are farther out are too faint in the filtered vectors to be corrected.
SETTLED = 0.75
# A larger factor a, up to sqrt(3), saves steps. But it folds the bands over, and the iterates then
# reach farther.
MOST_BOOST = 1.4
# Times the drop threshold: later steps restore the occupations that a dropped tile has disturbed,
# and what remains costs energy only in the second order.
COARSER = 2.5


class PurifiedStep(Step):
    """The step x(u) that the iteration makes of a `window`, within `ripple` of -1 and 1 outside it.

    `radius` is the largest distance of an energy from the centre, and `boosts` are the factors a.
    """

    def __init__(self, window: Window, bounds: tuple[float, float], ripple: float) -> None:
        self.beta, self.boosts = window.step.beta, list[float]()
        self.radius = max(window.centre - bounds[0], bounds[1] - window.centre, window.width)
        self._width, floor = window.width, SETTLED * window.width / self.radius
        while 1 - floor > ripple:
            # This a gives both ends of [floor, 1] the same image, which is the next floor.
            self.boosts.append(min(float(np.sqrt(3 / (1 + floor + floor**2))), MOST_BOOST))
            floor = float(_cubic(self.boosts[-1] * floor))

    def of_energy(self, distance: np.ndarray) -> np.ndarray:
        """Return the polynomial that the iteration applies, at these distances from the centre."""
        x = distance / self.radius
        for boost in self.boosts:
            x = _cubic(boost * x)
        return x

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.where(abs(u) < 1, self.of_energy(np.clip(u, -1, 1) * self._width), np.sign(u))

    def inverse(self, x: np.ndarray) -> np.ndarray:
        u = np.linspace(0, 1, KNOTS)
        return np.sign(x) * np.interp(abs(x), np.maximum.accumulate(self(u)), u)


def _cubic(x: np.ndarray | float) -> np.ndarray:
    return np.asarray(x * (3 - x * x) / 2)


class Purification:
    """One channel's iteration on the tiles `tiling`. `X` is the iterate after `done` steps."""

    def __init__(
        self,
        matrices: type[BlockMatrix],
        H: Rows,
        tiling: Tiling,
        step: PurifiedStep,
        centre: float,
    ) -> None:
        self.step, self.done = step, 0
        start = scaled(H, centre - step.radius, centre + step.radius)
        self.X = matrices.from_csr(tiling, tiling, tiling.mine, start)

    def run(self, drop: float, tick: Callable[[float], None]) -> None:
        """Make the remaining steps, given the level's threshold `drop`. Collective."""
        boosts, drop = self.step.boosts, COARSER * drop
        for a in boosts[self.done :]:
            X = self.X
            with phase("Series0"):
                square = X.times(X, drop, hermitian=True)
            tick((self.done + 0.5) / len(boosts))
            with phase("Series0"):
                linear = [(1.5 * a, X)]
                self.X = square.times(X, drop, factor=-(a**3) / 2, plus=linear, hermitian=True)
            self.done += 1
            tick(self.done / len(boosts))

    def trace_G(self) -> float:
        """Return Tr (1 - X X), which is about the number of states in the window. Collective."""
        return self.X.rows.dim - self.X.norm() ** 2

    def density(self, wanted: Rows) -> np.ndarray:
        """Return the Hermitian part of (1 - X) / 2 at the entries of `wanted`. Collective."""
        X = self.X.hermitian_part(0.0) if self.X.comm.size > 1 else self.X
        return (patterns.on_diagonal(wanted) - X.entries(wanted.local)) / 2

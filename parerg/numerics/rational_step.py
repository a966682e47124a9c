"""The step function as a sum of poles, with an error that falls with the distance from the step.

The map t = x / (x + 2 depth) takes the energies from -depth to infinity to -1 <= t <= 1. There

    r = B / (1 + B),   B(t) = prod_j (p_j - t) / (p_j + t)

is |B| away from 0 for t > 0, and as far from 1 at -t (Newman, Michigan Math. J. 11, 11, 1964).
Its poles are where B = -1, on the imaginary axis. Nodes p_j that make the ripples of |B| equal
give Zolotarev's function. But the band energy weighs the error of a level with its |x|, so the
ripples here are equal after that weighting, which saves a quarter of the poles.
"""

from __future__ import annotations

import numpy as np

from parerg.numerics.rational import PoleSum

NEWTON_STEPS = 40
LEVELLED = 0.1  # ripples whose logarithms agree this well are equal


def step(gap: float, depth: float, near: float, far: float) -> PoleSum:
    """r with |r(x) - theta(-x)| <= 1 / (1 / near + |x| / far) for |x| >= gap and x >= -depth."""
    depth = max(depth, 2 * gap)
    ripples = _Ripples(gap, depth, near, far)
    poles = ripples.poles_needed()
    while (found := ripples.level(2 * poles - 1))[1] > 0:
        poles += 1
    y, slope = _poles(np.exp(np.append(found[0], 0.0)))
    # r has the residue -1 / slope at t = i y, and the conjugate pole doubles the real part.
    t = 1j * y
    weights = -2 / slope * 2 * depth / (1 - t) ** 2
    return PoleSum(2 * depth * t / (1 - t), weights).outermost_first()


def pole_count(gap: float, depth: float, near: float, far: float) -> int:
    """The poles that `step` takes, or seldom one less."""
    return _Ripples(gap, max(depth, 2 * gap), near, far).poles_needed()


class _Ripples:
    """ln of the weighted error, as a function of u = ln t from `start` to 0.

    One node stays at t = 1, so that r vanishes at infinity. With its factor, and with
    x = 2 depth t / (1 - t), the weight of the others is (a (1 - t) + b t) / (1 + t).
    """

    def __init__(self, gap: float, depth: float, near: float, far: float) -> None:
        self.start, self.a, self.b = np.log(gap / (gap + 2 * depth)), 1 / near, 2 * depth / far

    def _weight(self, u: np.ndarray) -> np.ndarray:
        t = np.exp(u)
        return np.log((self.a * (1 - t) + self.b * t) / (1 + t))

    def _density(self, u: np.ndarray) -> np.ndarray:
        """Nodes a distance h apart leave ripples of 2 exp(-pi^2 / 2h)."""
        return 2 / np.pi**2 * np.maximum(self._weight(u) + np.log(2), 1)

    def poles_needed(self) -> int:
        """Nearly always enough: half the nodes, with ln 2 more range at each end, and one more."""
        density = self._density(np.linspace(self.start, 0, 64))
        return 1 + round((-self.start * density.mean() + np.log(2) * density[[0, -1]].sum()) / 2)

    def level(self, count: int) -> tuple[np.ndarray, float]:
        """`count` nodes whose ripples are equal, by Newton's method, and the highest ripple."""
        u = self.start * (1 + np.cos(np.linspace(0, np.pi, 400))) / 2
        # As Chebyshev's do, the nodes crowd toward the two ends.
        crowding = np.sqrt(-np.expm1(2 * (self.start - u[1:-1])) * -np.expm1(2 * u[1:-1]))
        share = np.cumsum(self._density(u[1:-1]) / crowding * np.gradient(u)[1:-1])
        nodes = np.interp((np.arange(count) + 0.5) / count * share[-1], share, u[1:-1])
        for _ in range(NEWTON_STEPS):
            at, heights = self._crests(nodes)
            if np.ptp(heights) < LEVELLED:
                break
            jacobian = np.column_stack([-1 / np.sinh(at[:, None] - nodes), -np.ones(count + 1)])
            move = np.linalg.solve(jacobian, -heights)[:-1]
            room = np.diff(nodes, prepend=self.start, append=0)
            closing = -np.diff(move, prepend=0, append=0) / room
            nodes = nodes + move * min(1, 0.6 / max(closing.max(), 0.6))
        return nodes, float(self._crests(nodes)[1].max())

    def _crests(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the ripple between each two nodes is highest, and its height."""
        ends = np.concatenate([[self.start], nodes, [0]])
        u = ends[:-1, None] + np.diff(ends)[:, None] * np.linspace(0.2, 0.8, 5)
        u[0], u[-1] = self.start + (nodes[0] - self.start) * np.linspace(0, 0.8, 5), nodes[-1]
        u[-1] *= np.linspace(0.8, 0, 5)
        factors = np.tanh((u[..., None] - nodes) / 2)
        heights = np.log(abs(factors)).sum(axis=-1) + self._weight(u)
        best = np.arange(len(u)), heights.argmax(axis=1)
        return u[best], heights[best]


def _poles(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The y at which the phase 2 sum_j atan(y / p_j) of B(iy) is an odd multiple of pi, and its
    slope there. The phase rises steadily with ln y, so Newton's method starts from a table."""

    def phase(y: np.ndarray) -> np.ndarray:
        return 2 * np.arctan(y[:, None] / nodes).sum(axis=1)

    def slope(y: np.ndarray) -> np.ndarray:
        return 2 * (nodes / (nodes**2 + y[:, None] ** 2)).sum(axis=1)

    wanted = np.pi * np.arange(1, len(nodes), 2)
    table = np.geomspace(nodes[0] / len(nodes), 2 * len(nodes), 8 * len(nodes))
    y = np.interp(wanted, phase(table), table)
    for _ in range(5):
        y -= (phase(y) - wanted) / slope(y)
    return y, slope(y)

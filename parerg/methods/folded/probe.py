"""A cheap look at a Hamiltonian: its spectrum's ends, its density of states and its range."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parerg.linalg import stencil
from parerg.linalg.kernels import LANES
from parerg.linalg.panels import Panels
from parerg.linalg.rows import Rows
from parerg.parallel.comm import summed

STEPS = 32  # of the first look; each gives two moments
SAMPLES = 1 << 18  # random numbers, on small matrices too
SPOTS = 4  # unit vectors whose spread is followed
TRACE = 1e-4  # the amplitude that counts as having arrived


@dataclass(frozen=True)
class Growth:
    """T_k applied to one site covers `offset` + `volume` (k / `STEPS`)^`power` of the n sites."""

    volume: float
    power: float
    offset: float
    n: int

    def __call__(self, steps: np.ndarray | float) -> np.ndarray:
        return np.minimum(self.offset + self.volume * (steps / STEPS) ** self.power, self.n)


class Probe:
    """Estimates by random vectors, for a matrix whose spectrum lies in [low, high]."""

    def __init__(self, H: Rows, low: float, high: float) -> None:
        self.n, self.doubled = H.n, stencil.doubled(H, low, high)
        self.panels = Panels(self.doubled)
        self.vectors = LANES * int(np.clip(SAMPLES // (LANES * H.n), 1, 8))

    def moments(self, order: int) -> np.ndarray:
        """The traces of T_0 to T_order, from T_2k = 2 T_k T_k - 1 and its odd partner."""
        panels = self.panels
        products = panels.products(panels.noise(self.vectors // LANES, 0), order // 2 + 1)
        products = summed(panels.comm, products) * self.n / (self.doubled.n * self.vectors)
        products[2:] = 2 * products[2:] - np.resize(products[:2], len(products) - 2)
        return products[: order + 1]

    def growth(self) -> Growth:
        """How fast the recurrence spreads."""
        panels = self.panels
        spots = ((np.arange(SPOTS) + 0.382) / SPOTS * self.doubled.n).astype(int) - panels.start
        mine = np.flatnonzero((spots >= 0) & (spots < panels.owned))
        distance, volumes = panels.distances([spots[mine]], STEPS), np.zeros(2)
        near = np.flatnonzero(distance[0, : panels.owned] <= STEPS)
        for index, steps in enumerate((STEPS // 2, STEPS)):
            batch = panels.zeros(1)
            batch[0, spots[mine], mine] = 1
            reached = panels.apply(
                np.random.default_rng(0).uniform(0.5, 1, steps + 1), batch, distance
            )
            volumes[index] = (abs(reached[0, near, :SPOTS]) > TRACE).sum()
        half, whole = np.maximum(summed(panels.comm, volumes) * self.n / self.doubled.n / SPOTS, 1)
        offset = float(np.clip(2 * half - whole, 0, 0.5 * whole))
        power = float(np.clip(np.log2(whole / half), 1, 3))
        return Growth(float(whole) - offset, power, offset, self.n)

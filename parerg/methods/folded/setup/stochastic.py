"""A cheap look at a Hamiltonian: its density of states, and how fast the recurrence spreads."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from parerg.linalg.chebyshev import stencil
from parerg.linalg.chebyshev.panels import Panels, random_signs
from parerg.linalg.kernels import LANES
from parerg.linalg.petsc.matrix import Matrix
from parerg.linalg.rows import Rows
from parerg.parallel.comm import summed

STEPS = 32  # of the first look; each gives two moments
SAMPLES, MOST_PANELS = 1 << 18, 8  # random numbers: a small matrix gets more vectors
SPOTS = 4  # unit vectors whose spread is followed
OFF_GRID = 0.382  # the golden section, which keeps the spots away from a lattice's edges
ARRIVED = 1e-4  # the amplitude that counts as having reached a site


@dataclass(frozen=True)
class LightCone:
    """T_k applied to one site covers `offset` + `volume` (k / `STEPS`)^`dimension` of n sites."""

    volume: float
    dimension: float
    offset: float
    n: int

    def __call__(self, steps: np.ndarray | float) -> np.ndarray:
        return np.minimum(self.offset + self.volume * (steps / STEPS) ** self.dimension, self.n)


class StochasticMoments(ABC):
    """Estimates from `vectors` random vectors, for an H whose spectrum lies in [low, high].

    `doubled` is 2 y, where y is H scaled into [-1, 1] and made real.
    """

    def __init__(self, H: Rows, low: float, high: float) -> None:
        self.n, self.comm, self.doubled = H.n, H.comm, stencil.doubled(H, low, high)
        self.vectors = LANES * int(np.clip(SAMPLES // (LANES * H.n), 1, MOST_PANELS))

    @property
    def row_entries(self) -> float:
        """The mean number of entries in a row of H."""
        return self.comm.allreduce(self.doubled.local.nnz) * self.n / self.doubled.n**2

    def traces(self, order: int) -> np.ndarray:
        """Tr T_0 to Tr T_order, from T_2k = 2 T_k T_k - T_0 and T_(2k+1) = 2 T_(k+1) T_k - T_1."""
        products = self._products(order // 2 + 1) * self.n / (self.doubled.n * self.vectors)
        products[2:] = 2 * products[2:] - np.resize(products[:2], len(products) - 2)
        return products[: order + 1]

    def light_cone(self) -> LightCone:
        """A power law through the sites that two series, of orders `STEPS` and half, reach."""
        doubled = self.doubled
        spots = ((np.arange(SPOTS) + OFF_GRID) / SPOTS * doubled.n).astype(int) - doubled.start
        mine = np.flatnonzero((spots >= 0) & (spots < doubled.local.shape[0]))
        series = [np.random.default_rng(0).uniform(0.5, 1, k + 1) for k in (STEPS // 2, STEPS)]
        images = self._images(series, spots[mine], mine)
        reached = np.array([(abs(image) > ARRIVED).sum() for image in images], float)
        half, whole = np.maximum(summed(self.comm, reached) * self.n / doubled.n / SPOTS, 1)
        offset = float(np.clip(2 * half - whole, 0, whole / 2))
        dimension = float(np.clip(np.log2(whole / half), 1, 3))
        return LightCone(float(whole) - offset, dimension, offset, self.n)

    @abstractmethod
    def _products(self, steps: int) -> np.ndarray:
        """v_0 v_0, v_1 v_0, v_1 v_1, v_2 v_1, ... up to `steps`, with v_k = T_k v_0 random."""

    @abstractmethod
    def _images(
        self, series: list[np.ndarray], rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Local entries of each series times `SPOTS` vectors that are 1 at these local places."""


class KernelMoments(StochasticMoments):
    """By our kernel for panels."""

    def __init__(self, H: Rows, low: float, high: float) -> None:
        super().__init__(H, low, high)
        self.panels = Panels(self.doubled)

    def _products(self, steps: int) -> np.ndarray:
        vectors = self.panels.noise(self.vectors // LANES, 0)
        return summed(self.comm, self.panels.products(vectors, steps))

    def _images(
        self, series: list[np.ndarray], rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[np.ndarray]:
        distance = self.panels.distances([rows], STEPS)
        near = np.flatnonzero(distance[0, : self.panels.owned] <= STEPS)
        for terms in series:
            batch = self.panels.zeros(1)
            batch[0, rows, columns] = 1
            yield self.panels.apply(terms, batch, distance)[0, near, :SPOTS]


class PetscMoments(StochasticMoments):
    """By PETSc's product of a sparse and a dense matrix."""

    def _recurrence(self, vectors: np.ndarray) -> Iterator[Matrix]:
        twice = Matrix.from_local(self.doubled.local, self.comm, len(vectors))
        previous = Matrix.from_local(vectors, self.comm)
        current = twice @ previous * 0.5
        yield previous
        while True:
            yield current
            previous, current = current, (twice @ current).add(-1.0, previous)

    def _products(self, steps: int) -> np.ndarray:
        start, rows = self.doubled.start, self.doubled.local.shape[0]
        signs = [random_signs(start, rows, [0, panel]) for panel in range(self.vectors // LANES)]
        products = [float(self.doubled.n * self.vectors)]
        for previous, current in islice(pairwise(self._recurrence(np.hstack(signs))), steps):
            products += [current.dot(previous), current.dot(current)]
        return np.array(products)

    def _images(
        self, series: list[np.ndarray], rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[np.ndarray]:
        units = np.zeros((self.doubled.local.shape[0], SPOTS))
        units[rows, columns] = 1
        for terms in series:
            pairs = zip(terms, self._recurrence(units), strict=False)
            yield sum((c * v.local for c, v in pairs), np.zeros_like(units))

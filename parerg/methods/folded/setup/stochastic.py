"""A cheap look at a Hamiltonian: its density of states, and how fast the recurrence spreads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parerg.linalg.chebyshev.recurrence import Recurrence, random_signs
from parerg.linalg.rows import Rows
from parerg.methods.folded.probing.reach import SPOTS, unit_vectors
from parerg.parallel.comm import summed

STEPS = 32  # of the first look; each gives two moments
WORK = 1 << 20  # entries of H times vectors: a small matrix gets more vectors
FEWEST_VECTORS, MOST_VECTORS = 16, 128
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


def random_vectors(steps: Recurrence) -> int:
    """Return the number of vectors from which `stochastic_traces` averages."""
    return min(FEWEST_VECTORS * max(WORK // (FEWEST_VECTORS * steps.entries + 1), 1), MOST_VECTORS)


def stochastic_traces(
    H: Rows, steps: Recurrence, order: int, tick: Callable[[], None]
) -> np.ndarray:
    """Return estimates of Tr T_0 to Tr T_order, from vectors of random signs. Collective."""
    signs = random_signs(H.start, H.local.shape[0], random_vectors(steps), 0)
    return steps.moments(signs, order, tick, single=True) / signs.shape[1]


def light_cone(H: Rows, steps: Recurrence) -> LightCone:
    """Return a power law through the sites that series of orders `STEPS` and half of it reach."""
    series, units = np.random.default_rng(0).uniform(0.5, 1, STEPS + 1), unit_vectors(H)
    images = (steps.apply(series[: order + 1], units) for order in (STEPS // 2, STEPS))
    reached = np.array([np.count_nonzero(abs(image) > ARRIVED) for image in images], float)
    half, whole = np.maximum(summed(H.comm, reached) / SPOTS, 1)
    offset = float(np.clip(2 * half - whole, 0, whole / 2))
    dimension = float(np.clip(np.log2(whole / half), 1, 3))
    return LightCone(float(whole) - offset, dimension, offset, H.n)

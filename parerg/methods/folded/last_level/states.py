"""The last level's states, as energies that a Fermi level can fill."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class WindowSpectrum:
    """The resolved `energies`, with the `degeneracy` of each and its `occupation` in rho so far.

    `trace_G` is Tr G. The rim is the states at the window's edges. They are only made full or
    empty, which adds `rim_count` to Tr rho. `error` bounds the cost of taking a band as flat.
    """

    energies: np.ndarray
    degeneracy: np.ndarray
    occupation: np.ndarray
    trace_G: float = 0.0
    rim_energies: np.ndarray = field(default_factory=lambda: np.zeros(0))
    rim_count: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class WindowStates:
    """A spectrum, with two collective functions.

    `delta(change, c)` is the change in rho, stored like the level's H, that settles the rim, adds
    `change` to the occupations, and adds c G. `vectors(chosen)` is this rank's rows of the
    eigenvectors with these numbers.
    """

    spectrum: WindowSpectrum
    delta: Callable[[np.ndarray, float], np.ndarray]
    vectors: Callable[[np.ndarray], np.ndarray]

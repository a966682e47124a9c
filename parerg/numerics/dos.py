"""A histogram of the spectrum whose bins get narrower toward the Fermi level."""

from typing import NamedTuple

import numpy as np

COARSE_BINS = 64  # across the spectrum
FINEST = 1e-7  # of the spectrum's width
STATES_PER_BIN = 4


class DensityOfStates(NamedTuple):
    """`values[k]` is the electrons per unit energy that fit from `edges[k]` to `edges[k + 1]`."""

    edges: np.ndarray
    values: np.ndarray


def density_of_states(
    energies: np.ndarray, counts: np.ndarray, mu: float, weight: float
) -> DensityOfStates:
    """Differentiate the staircase `counts(energies)`, in which a state holds `weight` electrons.

    A bin is a quarter of its distance from mu wide, but no wider than the coarse bins, and no
    narrower than a few level spacings at mu.
    """
    low, high = float(energies[0]), float(energies[-1])
    span = max(high - low, 1e-6 * max(abs(low), abs(high))) or 1.0
    centre, coarse = min(max(mu, low), high), span / COARSE_BINS
    nearby = np.interp(centre, energies, counts) + weight * STATES_PER_BIN * np.array([-1, 1])
    finest = np.clip(np.ptp(np.interp(nearby, counts, energies)) / 2, FINEST * span, coarse)
    # The middle bin is centred on mu, where a degenerate level often lies.
    reach = [finest / 2]
    while reach[-1] <= span:
        reach.append(reach[-1] + np.clip(reach[-1] / 4, finest, coarse))
    edges = centre + np.concatenate([-np.array(reach[::-1]), reach])
    edges = edges[np.searchsorted(edges, low) - 1 : np.searchsorted(edges, high, "right") + 1]
    below = np.interp(edges, energies, counts, left=0.0)
    return DensityOfStates(edges, np.diff(below) / np.diff(edges))

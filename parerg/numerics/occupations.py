"""Occupations of discrete levels, and the Fermi level that gives an electron count."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit


def fermi(energy: np.ndarray, mu: float, kT: float) -> np.ndarray:
    """The Fermi-Dirac function; at kT = 0 the step, with 1/2 at mu."""
    return expit((mu - energy) / kT) if kT > 0 else (1 - np.sign(energy - mu)) / 2


def entropy(occupation: np.ndarray) -> np.ndarray:
    """-f ln f - (1 - f) ln(1 - f) for each occupation f."""
    return entr(occupation) + entr(1 - occupation)


def crossing(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    """Where a rising function reaches `target`, by bisection; the nearer end if it never does."""
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return (low + high) / 2


@dataclass(frozen=True)
class Filling:
    """Occupations from 0 to 1. `homo` is None if no level is occupied, `lumo` if all are full."""

    occupation: np.ndarray
    mu: float
    homo: float | None
    lumo: float | None


def fill(
    energies: np.ndarray,
    weights: np.ndarray,
    electrons: float | None,
    mu: float | None,
    width: float,
) -> Filling:
    """Fill levels, in any order and at least one, at zero temperature: by count or up to `mu`.

    Levels within `width` of the Fermi level are one shell and are filled evenly. In a gap the
    Fermi level is its middle, and for an empty or full set it is the nearest level.
    """
    if electrons is None:
        assert mu is not None
        occupation = np.where(abs(energies - mu) <= width, 0.5, (energies < mu).astype(float))
    else:
        order = np.argsort(energies)
        slack = 1e-13 * weights.sum()
        last = np.searchsorted(np.cumsum(weights[order]), electrons - slack)
        top = energies[order[min(last, len(order) - 1)]]
        shell = abs(energies - top) <= width
        occupation = ((energies < top) & ~shell).astype(float)
        left, room = electrons - weights @ occupation, weights[shell].sum()
        occupation[shell] = 0.0 if left <= slack else 1.0 if left >= room - slack else left / room
    occupied, open_ = energies[occupation > 0], energies[occupation < 1]
    homo = float(occupied.max()) if len(occupied) else None
    lumo = float(open_.min()) if len(open_) else None
    if mu is None:
        mu = float(np.mean([edge for edge in (homo, lumo) if edge is not None]))
    return Filling(occupation, mu, homo, lumo)

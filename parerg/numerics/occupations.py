"""Occupations of discrete levels, and the Fermi level that gives an electron count."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit, logsumexp

TAIL = 40.0  # exp(-TAIL) is below rounding


def fermi(energy: np.ndarray, mu: float, kT: float) -> np.ndarray:
    """The Fermi-Dirac function; at kT = 0 the step, with 1/2 at mu."""
    return expit((mu - energy) / kT) if kT > 0 else (1 - np.sign(energy - mu)) / 2


def entropy(occupation: np.ndarray) -> np.ndarray:
    """-f ln f - (1 - f) ln(1 - f) for each occupation f."""
    return entr(occupation) + entr(1 - occupation)


def crossing(
    rising: Callable[[float], float], target: float, low: float, high: float, bits: int = 60
) -> float:
    """Where a rising function reaches `target`, by bisection; the nearer end if it never does."""
    for _ in range(bits):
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
    if homo is not None and lumo is not None and homo > lumo:  # one shell, split by noise
        homo = lumo = (homo + lumo) / 2
    if mu is None:
        mu = float(np.mean([edge for edge in (homo, lumo) if edge is not None]))
    return Filling(occupation, mu, homo, lumo)


def fill_warm(
    energies: np.ndarray,
    weights: np.ndarray,
    electrons: float | None,
    mu: float | None,
    width: float,
    kT: float,
) -> Filling:
    """As `fill`, with Fermi-Dirac occupations. `homo` and `lumo` are those of zero temperature."""
    cold = fill(energies, weights, electrons, mu, width)
    if kT <= 1e-3 * width:
        return cold
    # Measured from the cold Fermi level, even a tiny kT is resolved, and a shell stays one level.
    x = np.where(abs(energies - cold.mu) <= min(width, 1e-3 * kT), 0.0, energies - cold.mu)
    shift = 0.0
    if electrons is not None:
        if cold.homo is None or cold.lumo is None:
            tails = TAIL * kT if cold.lumo is None else -TAIL * kT
            return Filling(cold.occupation, cold.mu + tails, cold.homo, cold.lumo)
        shift = kT * _balance(x / kT, weights, cold.occupation)
    return Filling(fermi(x, shift, kT), cold.mu + shift, cold.homo, cold.lumo)


def _balance(x: np.ndarray, weights: np.ndarray, cold: np.ndarray) -> float:
    """The mu / kT at which warming moves as many electrons into levels as out of them.

    The two sums are compared as logarithms, so that a gap of many kT still fixes mu.
    """
    room, held = weights * (1 - cold), weights * cold
    above, below = room > 0, held > 0

    def excess(t: float) -> float:
        gained = logsumexp(np.log(room[above]) - np.logaddexp(0, x[above] - t))
        return float(gained - logsumexp(np.log(held[below]) - np.logaddexp(0, t - x[below])))

    reach = 1.0
    while excess(-reach) > 0 or excess(reach) < 0:
        reach *= 4
    return crossing(excess, 0.0, -reach, reach)

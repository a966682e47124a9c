"""Occupations of discrete states, and the Fermi level that gives an electron count."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import entr, expit

from parerg.numerics.smearing import FERMI, GAUSSIAN, Function, Smearing

TAIL = 40.0  # exp(-TAIL) is below rounding
# Occupations within this share of the tolerance of 0 and 1 are those of zero temperature.
FAINT = 1e-3
ROOT_STEP = 1 / 8  # in kT: no smearing wiggles on a finer scale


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
    """Each state's occupation and entropy. `homo` is None if no state is occupied, and `lumo` if
    all are full. `neglected` is the energy of carriers that were too few to be placed."""

    occupation: np.ndarray
    mu: float
    homo: float | None
    lumo: float | None
    entropy: np.ndarray = field(default_factory=lambda: np.zeros(0))
    neglected: float = 0.0


def fill(
    energies: np.ndarray,
    weights: np.ndarray,
    electrons: float | None,
    mu: float | None,
    width: float,
) -> Filling:
    """Fill states, in any order and at least one, at zero temperature: by count or up to `mu`.

    States within `width` of the Fermi level are one shell and are filled evenly. In a gap the
    Fermi level is its middle, and for an empty or full set it is the nearest state.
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
    return Filling(occupation, mu, homo, lumo, entropy(occupation))


def fill_warm(
    energies: np.ndarray,
    weights: np.ndarray,
    electrons: float | None,
    mu: float | None,
    width: float,
    kT: float,
    smearing: Smearing = FERMI,
    tol: float = 1e-12,
) -> Filling:
    """As `fill`, with smeared occupations. `homo` and `lumo` are those of zero temperature.

    A smearing that is not monotonic may give the count at several mu. The one nearest to the
    Gaussian's is taken, and that itself if no state is near enough to matter for `tol`.
    """
    cold = fill(energies, weights, electrons, mu, width)
    if kT <= 1e-3 * width:
        return cold
    # Measured from the cold Fermi level, even a tiny kT is resolved, and a shell stays one state.
    x = np.where(abs(energies - cold.mu) <= min(width, 1e-3 * kT), 0.0, energies - cold.mu) / kT
    shift = 0.0
    if electrons is not None:
        if cold.homo is None or cold.lumo is None:
            return replace(cold, mu=cold.mu + (TAIL * kT if cold.lumo is None else -TAIL * kT))
        shift = _balance(x, weights, cold.occupation, smearing if smearing.monotonic else GAUSSIAN)

        def moved(t: float) -> np.ndarray:
            return weights * (smearing.occupation(x - t) - cold.occupation)

        if not smearing.monotonic:
            if abs(x - shift).min() >= smearing.tail(FAINT * tol):
                neglected = kT * float(abs(moved(shift)) @ abs(x - shift))
                return replace(cold, mu=cold.mu + kT * shift, neglected=neglected)
            shift = nearest_root(lambda t: float(moved(t).sum()), shift)
    f, s = smearing.occupation(x - shift), smearing.entropy(x - shift)
    return Filling(f, cold.mu + kT * shift, cold.homo, cold.lumo, s)


def nearest_root(function: Callable[[float], float], start: float, reach: float = np.inf) -> float:
    """The zero nearest to `start`. If none lies within `reach`, the end of that on the side where
    a rising function would have one."""
    sign, distance = np.sign(function(start)), 0.0
    while sign and distance < reach:
        inner, distance = distance, distance + max(ROOT_STEP, distance - TAIL)
        roots = [
            start
            + side * crossing(lambda d: -sign * function(start + side * d), 0, inner, distance)  # noqa: B023
            for side in (-1, 1)
            if sign * function(start + side * distance) <= 0
        ]
        if roots:
            return min(roots, key=lambda root: abs(root - start))
    return float(start - sign * distance)


def _balance(x: np.ndarray, weights: np.ndarray, cold: np.ndarray, smearing: Smearing) -> float:
    """The mu / kT at which warming moves as many electrons into states as out of them."""
    assert smearing.log_tail
    room, held = weights * (1 - cold), weights * cold
    above, below = (x[room > 0], room[room > 0]), (x[held > 0], held[held > 0])
    excess = imbalance(above, below, smearing.log_tail)
    reach = 1.0
    while (low := excess(-reach)) > 0 or (high := excess(reach)) < 0:
        reach *= 4
    return _root_between(excess, (-reach, low), (reach, high))


def _root_between(
    rising: Callable[[float], float], low: tuple[float, float], high: tuple[float, float]
) -> float:
    """Return the zero of a smooth rising function between two points (x, value), to rounding.

    This is false position in its Illinois form: an end that stays twice has its value halved. It
    needs a sixth of bisection's values. SciPy's root finders take longer to import than to run.
    """
    (a, at_a), (b, at_b) = low, high
    for _ in range(200):
        if at_b == 0 or abs(b - a) <= 4 * np.finfo(float).eps * max(abs(b), 1):
            break
        x = b - at_b * (b - a) / (at_b - at_a)
        at_x = rising(x)
        a, at_a = (b, at_b) if (at_x < 0) != (at_b < 0) else (a, at_a / 2)
        b, at_b = x, at_x
    return b


def imbalance(
    above: tuple[np.ndarray, np.ndarray], below: tuple[np.ndarray, np.ndarray], log_tail: Function
) -> Callable[[float], float]:
    """ln(electrons / holes) as a function of mu / kT, for states given as e / kT and weights.

    The two sums are compared as logarithms, so that a gap of many kT still fixes mu.
    """
    room, held = np.log(above[1]), np.log(below[1])
    return lambda t: (
        _log_sum(room + log_tail(above[0] - t)) - _log_sum(held + log_tail(t - below[0]))
    )


def _log_sum(logarithms: np.ndarray) -> float:
    """Return ln sum exp, as SciPy's `logsumexp` does with ten times the overhead."""
    top = float(logarithms.max())
    return top + math.log(np.exp(logarithms - top).sum()) if math.isfinite(top) else top

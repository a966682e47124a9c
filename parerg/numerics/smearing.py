"""The functions of x = (e - mu) / kT that stand for the step at the Fermi level.

Each has an occupation f, a peak d = -df/dx, and an entropy s(x), the integral of t d(t) from x to
infinity. With that s, the free energy E - kT sum_k s(x_k) is stationary in the occupations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, erfcx, expit, log_ndtr

Function = Callable[[np.ndarray], np.ndarray]

ROOT_PI, ROOT_2 = float(np.sqrt(np.pi)), float(np.sqrt(2))


@dataclass(frozen=True)
class Smearing:
    """Beyond |x| = `tail(error)`, f is within that error of the step.

    `log_tail` is ln |f|, without underflow, if 1 - f(x) = f(-x). Unless f is `monotonic`, it
    leaves [0, 1], and several mu may give one count of electrons. `width` is that of the peak, in
    units of the Fermi function's.
    """

    name: str
    occupation: Function
    peak: Function
    entropy: Function
    tail: Callable[[float], float]
    log_tail: Function | None
    monotonic: bool
    width: float = 0.4


def _bell(x: np.ndarray) -> np.ndarray:
    """exp(-x^2) / sqrt(pi). It underflows to 0 long before the square could overflow."""
    return np.exp(-(_near(x) ** 2)) / ROOT_PI


def _near(x: np.ndarray) -> np.ndarray:
    return np.clip(x, -1e3, 1e3)


def _bell_tail(error: float) -> float:
    return float(np.sqrt(-np.log(error)))


FERMI = Smearing(
    "fermi",
    occupation=lambda x: expit(-x),
    peak=lambda x: expit(x) * expit(-x),
    entropy=lambda x: np.logaddexp(0, -abs(x)) + abs(x) * expit(-abs(x)),
    tail=lambda error: float(-np.log(error)),
    log_tail=lambda x: -np.logaddexp(0, x),
    monotonic=True,
    width=1.0,
)
GAUSSIAN = Smearing(
    "gaussian",
    occupation=lambda x: erfc(x) / 2,
    peak=_bell,
    entropy=lambda x: _bell(x) / 2,
    tail=_bell_tail,
    log_tail=lambda x: log_ndtr(-ROOT_2 * x),
    monotonic=True,
)
# Methfessel and Paxton, Phys. Rev. B 40, 3616 (1989), to first order.
MP1 = Smearing(
    "mp1",
    occupation=lambda x: erfc(x) / 2 - x * _bell(x) / 2,
    peak=lambda x: (1.5 - _near(x) ** 2) * _bell(x),
    entropy=lambda x: (1 - 2 * _near(x) ** 2) * _bell(x) / 4,
    tail=lambda error: _bell_tail(error / 2),
    log_tail=lambda x: np.log(abs(x / ROOT_PI - erfcx(x)) / 2) - x**2,
    monotonic=False,
)
# Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999).
COLD = Smearing(
    "cold",
    occupation=lambda x: erfc(x + 1 / ROOT_2) / 2 + _bell(x + 1 / ROOT_2) / ROOT_2,
    peak=lambda x: (2 + ROOT_2 * x) * _bell(x + 1 / ROOT_2),
    entropy=lambda x: (x + 1 / ROOT_2) * _bell(x + 1 / ROOT_2) / ROOT_2,
    tail=lambda error: _bell_tail(error) + 1 / ROOT_2,
    log_tail=None,
    monotonic=False,
)
SMEARINGS = {smearing.name: smearing for smearing in (FERMI, GAUSSIAN, MP1, COLD)}

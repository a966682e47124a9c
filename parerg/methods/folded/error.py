"""What a run may neglect, and the account of what it did neglect."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from parerg.methods.contract import Problem
from parerg.numerics import kaiser

# Limits of the ripple.
FINEST = 5e-14  # below this, the thresholds would be rounding
COARSEST = 1e-6  # at this, G still tells the states at mu from their neighbours
MISCOUNT = 0.005  # states: the ripple times n, so that a count rounds to the right whole number

# Multiples of the ripple. They are set by trial, against LAPACK on the tests' random problems.
NOISE = 8  # the eigenvalues of G that ripple and dropped tiles can cause
ALWAYS_KEPT = 40  # a direction with more weight in G stays in the basis
DISCARDED_PER_SITE = 0.1  # the weight above the noise that a block may leave out
COUNT_NOISE = 0.25  # for each state, in a trace: the ripple's signs alternate
SHELL = 25  # times the spectrum's width: the noise in an energy of the last level

# An entry of rho may be off by 0.2 sqrt(tol). It is off by half the root of the product of one
# site's discarded weight and the other's weight in G, which would allow 0.16 tol for that
# product. A tenth leaves room for several directions at both sites.
ENTRY_SHARE = 0.015
LOCALISED_RIPPLE = 0.05  # times tol: puts the noise near that share where G is 1 on one site
# G may sink by this much, and by this share of sqrt(tol), before the count or rho shows it.
MOST_SINKING, SINKING_SHARE = 3e-6, 0.003
# The Fermi function's tail is down to the ripple at beta kT from mu, and that must lie in the inner
# part of the window, in which the energy can be told from X.
THERMAL_WIDTHS = 2.8

ROUNDING = 4e-15  # in a band energy, for each state and over the size of the energies


@dataclass(frozen=True)
class Thresholds:
    """`ripple` is the error allowed in a step's series. The other thresholds follow from it."""

    ripple: float
    tol: float

    @classmethod
    def of(cls, problem: Problem) -> Thresholds:
        """The ripple is `tol`, within its limits."""
        ripple = min(problem.tol, MISCOUNT / problem.channels[0].H.n, COARSEST)
        return cls(max(ripple, FINEST), problem.tol)

    @property
    def step(self) -> kaiser.Step:
        """The shape of every level's step, whose beta is ln(1 / ripple)."""
        return kaiser.step(round(-float(np.log(self.ripple)), 1))

    @property
    def drop(self) -> float:
        """Tiles of a norm below this are left out."""
        return self.ripple

    @property
    def noise(self) -> float:
        """The eigenvalues of G that mean nothing."""
        return NOISE * self.ripple

    @property
    def keep(self) -> float:
        """A direction in which G is larger than this always stays in the basis."""
        return ALWAYS_KEPT * self.ripple

    @property
    def entry(self) -> float:
        """The largest product of a site's discarded weight and its neighbour's weight in G."""
        return ENTRY_SHARE * self.tol

    @property
    def sinking(self) -> float:
        """How far G's eigenvalues near 1 may fall before they are restored."""
        return min(MOST_SINKING, SINKING_SHARE * float(np.sqrt(self.tol)))

    @property
    def tolerable_peak(self) -> float:
        """The weight of G on one site above which the ripple could hide a state's tail."""
        ratio = self.localised().ripple / self.ripple
        return np.inf if ratio == 1 else float(np.sqrt(ratio))

    @property
    def thermal_half_width(self) -> float:
        """The half-width, in kT, of a window that holds the Fermi function's tails."""
        return THERMAL_WIDTHS * self.step.beta

    def localised(self) -> Thresholds:
        """The thresholds for states that sit on single sites."""
        return replace(self, ripple=min(self.ripple, max(LOCALISED_RIPPLE * self.tol, FINEST)))

    def discardable(self, sites: float) -> float:
        """The weight of G that a block may leave out, if it stands for so many rows of H."""
        return DISCARDED_PER_SITE * self.ripple * sites

    def count_noise(self, capacity: float) -> float:
        """The error in a count of electrons, if a full band holds `capacity`."""
        return COUNT_NOISE * self.ripple * capacity

    def shell(self, width: float, origin: float) -> float:
        """Energies closer than this are one level, in a spectrum of this width around `origin`."""
        return SHELL * self.ripple * width + rounding_of(origin)


def rounding_of(energy: float) -> float:
    """What an energy of this size loses on its way to a level: some tens of roundings."""
    return 1e-14 * abs(energy)


def unseen_spread(problem: Problem) -> float:
    """An error in an energy that moves f, whose slope is at most 1 / 4 kT, by sqrt(tol) / 40.

    That is an eighth of what an entry of rho may be off by.
    """
    return 0.1 * float(np.sqrt(problem.tol)) * problem.kT


@dataclass
class ErrorBudget:
    """The band energy that each approximation may have cost, by its cause."""

    spent: dict[str, float] = field(default_factory=dict)

    def charge(self, cause: str, energy: float) -> None:
        """Add to the account."""
        self.spent[cause] = self.spent.get(cause, 0.0) + float(energy)

    @property
    def total(self) -> float:
        """The run's error estimate."""
        return sum(self.spent.values(), 0.0)

    @property
    def largest(self) -> str:
        """The cause that has cost most."""
        return max(self.spent, key=self.spent.__getitem__)

    def close(self, problem: Problem, width: float, size: float) -> bool:
        """Charge the rounding of energies up to `size`, and say whether the promise is kept.

        That is total <= tol g n dE, where dE is half the spectrum's `width`. No method can do
        better than the rounding, so twice that is allowed on top.
        """
        rounding = ROUNDING * size * problem.capacity
        self.charge("rounding", rounding)
        return bool(self.total <= problem.tol * problem.capacity * width / 2 + 2 * rounding)

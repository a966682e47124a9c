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
REFINEMENT = 30  # of all thresholds, from one attempt to the next: it adds a fifth to the orders

# Where no level of blocks follows level 0, G is never formed and the thresholds may follow tol.
LOOSE = 1e-7  # from this tolerance on, they save most of the work on an overlap
RELAXED_RIPPLE = 0.25  # times tol: the series then takes an eighth of the energy's allowance
RELAXED_MISCOUNT = 0.1  # states: the ripple times n, where the states below a window are counted
RELAXED_DROP = 0.2  # times tol: the norm of a tile that may be left out

# What probing may cost.
ENTRY_NOISE = 0.1  # times sqrt(tol): half the promise, since the asymmetry shows it within 2
# The largest asymmetry of n rows is expected at PEAK + PEAK_GROWTH ln(n) deviations of an entry.
PEAK, PEAK_GROWTH = 3.5, 0.3
DEVIATIONS = 3  # of the noise in a sum, which is itself overestimated, go into the error estimate
ENERGY_NOISE, COUNT_SHARE = 0.3, 0.3  # of the energy's allowance, for its own noise and the count's
WHOLE_NOISE = 0.1  # states: five such deviations still round to the right whole number
SINGLE_SHARE = 0.1  # of the energy's allowance, for the rounding of single precision

# Multiples of the ripple. They are set by trial, against LAPACK on the tests' random problems.
FINER_SERIES = 8  # a long series passes each dropped tile through several products, and into G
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
    """`ripple` is the error allowed in a step's series. The other thresholds follow from it.

    `slack` is the tolerance that probes and dropped tiles follow, or 0 if the ripple rules them.
    """

    ripple: float
    tol: float
    slack: float = 0.0

    @classmethod
    def of(cls, problem: Problem, attempt: int = 1) -> Thresholds:
        """Return the thresholds for levels of blocks. The ripple is `tol`, within its limits."""
        ripple = min(problem.tol, MISCOUNT / problem.channels[0].H.n, COARSEST)
        return cls(max(ripple / REFINEMENT ** (attempt - 1), FINEST), problem.tol)

    @classmethod
    def relaxed(cls, problem: Problem, attempt: int, thermal: bool) -> Thresholds:
        """Return those for a level 0 without blocks, whose step is `thermal` or has a window."""
        ripple, finer = RELAXED_RIPPLE * problem.tol, REFINEMENT ** (attempt - 1)
        if not thermal:
            ripple = min(ripple, RELAXED_MISCOUNT / problem.channels[0].H.n, COARSEST)
        return cls(max(ripple / finer, FINEST), problem.tol, problem.tol / finer)

    @property
    def step(self) -> kaiser.Step:
        """The shape of every level's step, whose beta is ln(1 / ripple)."""
        return kaiser.step(round(-float(np.log(self.ripple)), 1))

    @property
    def drop(self) -> float:
        """Tiles of a norm below this are left out."""
        return RELAXED_DROP * self.slack if self.slack else self.ripple

    @property
    def series_drop(self) -> float:
        """The same for the products in level 0's series."""
        return self.drop if self.slack else self.drop / FINER_SERIES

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


@dataclass(frozen=True)
class ProbingLimits:
    """The most that probing may leave in a channel: the error of an `entry` of rho, and the
    standard deviations of its `count` of states and of their `energy`. `slack` is the tolerance."""

    entry: float
    count: float
    energy: float
    slack: float

    @classmethod
    def of(cls, problem: Problem, thresholds: Thresholds, dE: float, whole: bool) -> ProbingLimits:
        """Return the limits for a half-width `dE`. A `whole` count must round to its true value."""
        slack, n = thresholds.slack, problem.channels[0].H.n
        finer = slack / thresholds.tol
        count = COUNT_SHARE * slack * n / (2 * DEVIATIONS) if problem.mu is None else np.inf
        if whole and problem.mu is None:
            count = min(count, WHOLE_NOISE * finer)
        entry = ENTRY_NOISE * float(np.sqrt(thresholds.tol)) * finer
        return cls(entry, count, ENERGY_NOISE * slack * n * dE / DEVIATIONS, slack)

    def deviation(self, n: int) -> float:
        """Return the standard deviation of an entry that is expected to keep all the limits."""
        in_a_sum = min(self.count, ENERGY_NOISE * self.slack * n / DEVIATIONS)
        return float(min(self.entry / (PEAK + PEAK_GROWTH * np.log(n)), in_a_sum / np.sqrt(2 * n)))

    def allow_single(self, order: float) -> bool:
        """Return whether a series of this order may run in single precision."""
        return rounding_in_single(order) <= SINGLE_SHARE * self.slack


def rounding_in_single(order: float) -> float:
    """Return the error of an occupation from a series in single precision: a random walk."""
    return float(np.finfo(np.float32).eps * np.sqrt(order))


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

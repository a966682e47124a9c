"""The thresholds that follow from the tolerance."""

from dataclasses import dataclass, replace

import numpy as np

from parerg.methods.contract import Problem
from parerg.numerics import kaiser

FINEST = 5e-14  # below this, the thresholds would be rounding


@dataclass(frozen=True)
class Accuracy:
    """`ripple` is the error allowed in a step's series. The other thresholds are multiples."""

    ripple: float
    tol: float

    @classmethod
    def of(cls, problem: Problem) -> "Accuracy":
        """However loose `tol` is, all the states together must be counted to a fraction of one."""
        return cls(
            max(min(problem.tol, 0.005 / problem.channels[0].H.n, 1e-6), FINEST), problem.tol
        )

    @property
    def step(self) -> kaiser.Step:
        """The shape of every level's step."""
        return kaiser.step(round(-float(np.log(self.ripple)), 1))

    @property
    def drop(self) -> float:
        """Tiles of a norm below this are left out."""
        return self.ripple

    @property
    def noise(self) -> float:
        """The eigenvalues of G that ripple and dropped tiles can cause."""
        return 8 * self.ripple

    @property
    def keep(self) -> float:
        """A direction in which G is larger than this always stays in the basis."""
        return 40 * self.ripple

    @property
    def entry(self) -> float:
        """The largest product of a site's discarded weight and its neighbour's weight in G.

        Half its square root is the error of their entry of rho, which may be 0.2 sqrt(tol).
        Several directions at both sites add up.
        """
        return 0.015 * self.tol

    @property
    def blur(self) -> float:
        """How far G may sink before that shows in the entries of rho, or in the count of states."""
        return min(3e-6, 0.003 * float(np.sqrt(self.tol)))

    @property
    def tolerable_peak(self) -> float:
        """The weight of G on one site above which the ripple could hide a state's tail."""
        ratio = self.localised().ripple / self.ripple
        return np.inf if ratio == 1 else float(np.sqrt(ratio))

    def localised(self) -> "Accuracy":
        """The thresholds for states that sit on single sites."""
        return replace(self, ripple=min(self.ripple, max(0.05 * self.tol, FINEST)))

    @property
    def thermal_reach(self) -> float:
        """The half-width, in kT, of a window that holds the Fermi function's tails."""
        return 2.8 * self.step.beta

"""Fills the states of all channels up to one Fermi level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parerg.errors import InputError
from parerg.methods.contract import Level, Monitor, Problem, Solution, State
from parerg.numerics.occupations import Filling, fill_warm
from parerg.numerics.overlap import RESOLUTION
from parerg.numerics.smearing import SMEARINGS

# Eigenvalues this close, relative to the half width, are degenerate. A tight tol may ask for less.
DEGENERATE = 1e-10


@dataclass(frozen=True)
class Filled:
    """States at `energies` that hold `weights` electrons each, and their `filling`.

    `bulk` is the half width without outliers, such as those that a nearly singular overlap makes.
    `allowed` is the error that the tolerance allows for each electron of a full band, and
    `misplaced` what the even filling of the Fermi level may have cost the band energy.
    """

    energies: np.ndarray
    weights: np.ndarray
    filling: Filling
    bulk: float
    allowed: float
    misplaced: float

    @classmethod
    def of(cls, energies: np.ndarray, weights: np.ndarray, problem: Problem) -> Filled:
        """Return the states filled to the problem's count or mu, with its smearing."""
        _check_room(weights, problem)
        # A spectrum of one eigenvalue has only the accuracy of its entries.
        ordered, tenth = np.sort(energies), (len(energies) - 1) // 10
        floor = RESOLUTION * float(max(-ordered[0], ordered[-1]))
        bulk = float(ordered[-1 - tenth] - ordered[tenth]) / 2
        width = min(problem.tol, DEGENERATE) * bulk / 2 + floor
        asked = problem.electrons, problem.mu, width, problem.kT
        filling = fill_warm(energies, weights, *asked, SMEARINGS[problem.smearing], problem.tol)
        distance = abs(energies - filling.mu)
        misplaced = float(weights * (distance <= 2 * width) @ distance) + filling.neglected
        allowed = problem.tol * float(ordered[-1] - ordered[0]) / 2 + 8 * floor
        return cls(energies, weights, filling, bulk, allowed, misplaced)

    def solution(self, dim: int, seconds: float, error: float, monitor: Monitor) -> Solution:
        """Return a solution without its matrices, and tell the monitor of its one level."""
        filling, weights = self.filling, self.weights
        level = Level(0, dim, 0, 1.0, float(weights * filling.occupation @ self.energies), seconds)
        monitor.level(level, lambda: State({"method": "dense"}, {}))
        order = np.argsort(self.energies)
        tops = np.repeat(np.cumsum(weights[order]), 2)
        return Solution(
            [],
            filling.mu,
            [level],
            error + self.misplaced,
            homo=filling.homo,
            lumo=filling.lumo,
            entropy=float(weights @ filling.entropy),
            staircase=(np.repeat(self.energies[order], 2), np.concatenate([[0.0], tops[:-1]])),
        )


def _check_room(weights: np.ndarray, problem: Problem) -> None:
    """Refuse a count that no longer fits after the overlap cut-off."""
    room = float(weights.sum())
    if not len(weights) or (problem.electrons or 0) > room * (1 + 1e-12):
        raise InputError(
            f"the overlap cut-off {problem.overlap_cutoff:g} leaves room for only {room:.12g} "
            "electrons: lower it"
        )

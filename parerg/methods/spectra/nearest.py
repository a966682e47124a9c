"""The levels nearest the Fermi level, numbered and checked by counting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.pencil import Pencil
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.spectrum import rough_staircase
from parerg.methods.poles.states import nearest_states
from parerg.methods.spectra.krylov import nearest_energies
from parerg.parallel.events import phase

# Distances are taken from this share of sqrt(tol) dE below mu. So where two levels are equally far
# from mu, as in a symmetric spectrum, rounding does not decide: the lower one is taken.
TIE_BREAK = 0.01 * np.sqrt(2)


class Levels(NamedTuple):
    """Consecutive eigenvalues, and the number of levels below them."""

    energies: np.ndarray
    first: int


def of_spectrum(spectrum: np.ndarray, mu: float, wanted: int, tol: float) -> Levels:
    """The `wanted` nearest mu, among all eigenvalues in ascending order."""
    centre = mu - TIE_BREAK * np.sqrt(tol) * min(np.ptp(spectrum), 2 * _spread(spectrum)) / 2
    # The window moves up for as long as the level that enters is nearer than the one that leaves.
    first = int(np.sum(spectrum[wanted:] - centre < centre - spectrum[:-wanted]))
    return Levels(spectrum[first : first + wanted], first)


def _spread(spectrum: np.ndarray) -> float:
    """The width of the middle half of the levels, which a few far ones do not raise."""
    return float(spectrum[3 * len(spectrum) // 4] - spectrum[len(spectrum) // 4])


class LevelFinder:
    """Finds the `wanted` levels nearest mu in one pencil after another."""

    def __init__(self, mu: float, wanted: int) -> None:
        self.mu, self.wanted = mu, wanted
        self._in_gap = False  # Where one factor has failed, it would fail at the next k too.

    def __call__(self, pencil: Pencil, budget: Budget) -> Levels:
        """Energies in the caller's units, each within sqrt(tol) dE of its level. Collective."""
        centre = budget.reduced(self.mu) - TIE_BREAK * budget.near
        with phase("Window"):
            levels = None if self._in_gap else self._from_one_factor(pencil, centre, budget)
            if levels is None:
                self._in_gap = True
                levels = self._from_the_edges(pencil, centre, budget)
        if levels is None:
            raise AccuracyError(
                f"the {self.wanted} levels nearest mu cannot be told from the next ones: loosen "
                "tol, or ask for another number of states"
            )
        return Levels(budget.origin + budget.unit * levels.energies, levels.first)

    def _from_one_factor(self, pencil: Pencil, centre: float, budget: Budget) -> Levels | None:
        # Evenly spaced levels would reach four times as far as this from the centre.
        eta = self.wanted / pencil.n * budget.half_width / 4
        error = budget.near / (32 * self.wanted)  # half of the least margin in `_numbered`
        energies = nearest_energies(pencil, complex(centre, eta), self.wanted, error)
        return None if energies is None else _numbered(pencil, energies, centre, budget)

    def _from_the_edges(self, pencil: Pencil, centre: float, budget: Budget) -> Levels | None:
        stairs = rough_staircase(pencil, budget)
        pairs, resolved = nearest_states(pencil, stairs, centre, self.wanted, budget)
        return _numbered(pencil, pairs.energies, centre, budget) if resolved else None


def _numbered(pencil: Pencil, energies: np.ndarray, centre: float, budget: Budget) -> Levels | None:
    """The levels with their number, or None if a count shows that a nearer one was missed.

    The two counts are made just inside the farthest level, on both sides of the centre. A cut
    outside it could not be placed, since the last level may have any number of copies.
    """
    distances = abs(energies - centre)
    reach, rim = distances.max(), budget.around(float(abs(energies).max())).near / 4
    # The cut lies in the widest space that the levels leave within `rim` of the farthest.
    marks = np.sort(np.append(distances[distances > reach - rim], reach - rim))
    widest = int(np.diff(marks).argmax())
    cut, margin = marks[widest : widest + 2].mean(), (marks[widest + 1] - marks[widest]) / 2
    resolution = max(margin / 4, budget.resolution)
    if reach <= rim:  # All are one level at the centre, as far as the tolerance can tell.
        return Levels(energies, int(pencil.count(np.array([centre - 2 * rim]), resolution)[0]))
    cuts = centre + np.array([-cut, cut])
    below = pencil.count(cuts, resolution).astype(int) - np.searchsorted(energies, cuts)
    return Levels(energies, int(below[0])) if below[0] == below[1] else None

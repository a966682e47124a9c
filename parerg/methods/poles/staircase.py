"""N(E), the electrons that fit below E: exact at some energies, and estimated between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Staircase:
    """Exact counts: `counts[i, k]` states of channel k lie below `energies[i]`.

    A state of channel k holds `weights[k]` electrons.

    The first energy lies below the spectrum and the last above it. `guide` is a smooth estimate of
    the whole staircase, as a row of energies and a row of electrons.
    """

    energies: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    guide: np.ndarray

    @property
    def electrons(self) -> np.ndarray:
        """The electrons that fit below each of the `energies`."""
        return self.counts @ self.weights

    def count(
        self,
        counter: Callable[[np.ndarray, np.ndarray], np.ndarray],
        energies: np.ndarray,
        resolution: float | np.ndarray,
    ) -> None:
        """Add `counter(energies, resolutions)`, except where the counts already give it."""
        resolution = np.broadcast_to(resolution, len(energies))
        energies, first = np.unique(energies, return_index=True)
        above = np.searchsorted(self.energies, energies).clip(max=len(self.energies) - 1)
        counts = self.counts[above]
        unknown = (self.counts[(above - 1).clip(0)] != counts).any(axis=1)
        unknown &= self.energies[above] > energies
        if unknown.any():
            found = counter(energies[unknown], resolution[first[unknown]])
            counts[unknown] = found.reshape(-1, counts.shape[1])
        self.add(energies, counts)

    def add(self, energies: np.ndarray, counts: np.ndarray) -> None:
        """Take in counts at ascending energies. Where rounding has them fall, they are evened."""
        at, last = np.searchsorted(self.energies, energies), len(self.energies) - 1
        new = self.energies[at.clip(max=last)] != energies
        counts = np.clip(counts, self.counts[(at - 1).clip(0)], self.counts[at.clip(max=last)])
        self.energies = np.insert(self.energies, at[new], energies[new])
        self.counts = np.maximum.accumulate(np.insert(self.counts, at[new], counts[new], axis=0))

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return energies and N(E): the guide, stretched to meet the exact counts."""
        ends = self.energies[[0, -1]]
        inside = self.guide[0][(ends[0] < self.guide[0]) & (self.guide[0] < ends[1])]
        energies = np.union1d(self.energies, inside)
        # A slight slope keeps the guide rising where it has missed some states.
        rise = np.diff(np.interp(energies, *self.guide))
        rise += 1e-6 * self.guide[1, -1] * np.diff(energies) / (ends[1] - ends[0])
        interval = np.searchsorted(self.energies, energies[:-1], "right") - 1
        stretch = np.diff(self.electrons) / np.bincount(interval, rise)
        electrons = np.concatenate([[0], np.cumsum(rise * stretch[interval])])
        return energies, electrons

    def most_between(self, low: float, high: float) -> float:
        """Return the most electrons that the counts allow between two energies."""
        first = max(int(np.searchsorted(self.energies, low, "right")) - 1, 0)
        last = min(int(np.searchsorted(self.energies, high)), len(self.energies) - 1)
        return float(self.electrons[last] - self.electrons[first])

    def bound(self, energies: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        """Return bounds on a positive function's weighted sum over all states, and on its largest
        value at any state.

        The function is given at ascending energies that include those of the counts.
        """
        starts = np.searchsorted(energies, self.energies)
        highest = np.maximum(np.maximum.reduceat(values, starts)[:-1], values[starts[1:]])
        held = np.diff(self.electrons)
        return float(highest @ held), float(highest[held > 0].max(initial=0))

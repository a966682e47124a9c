"""Gamma-centred meshes of k-points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Mesh:
    """Point p is k = `steps[p]` / `shape`, in fractions of the reciprocal vectors.

    The `weights` add up to 1. If the mesh is `halved`, a point stands for -k too.
    """

    shape: tuple[int, ...]
    steps: np.ndarray
    weights: np.ndarray
    halved: bool

    @classmethod
    def of(cls, shape: tuple[int, ...], time_reversal: bool) -> Mesh:
        """With `time_reversal`, H(-k) is the conjugate of H(k), and one of the two is left out."""
        steps = np.indices(shape).reshape(3, -1).T
        own = np.arange(len(steps))
        partner = (
            np.ravel_multi_index(tuple(-steps.T), shape, mode="wrap") if time_reversal else own
        )
        kept = own <= partner
        return cls(shape, steps[kept], (1 + (own < partner))[kept] / len(own), time_reversal)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def points(self) -> np.ndarray:
        """The k-points, one a row."""
        return self.steps / self.shape

    def phases(self, shifts: np.ndarray, which: np.ndarray) -> np.ndarray:
        """exp(2 pi i k.R), with a row for each chosen point and a column for each shift."""
        product = np.ones((len(which), len(shifts)), complex)
        for steps, R, length in zip(self.steps[which].T, shifts.T, self.shape, strict=True):
            distinct, place = np.unique(steps, return_inverse=True)
            product *= np.exp(2j * np.pi / length * (np.outer(distinct, R) % length))[place]
        return product

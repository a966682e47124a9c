"""Regular meshes of k-points, centred on Gamma or shifted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Mesh:
    """The k-points `steps[p] / shape`, in fractions of the reciprocal vectors.

    A row of `steps` is three whole numbers plus the mesh's shift. The `weights` add up to 1. If the
    mesh is `halved`, each point k stands for -k too, and carries the weight of both.
    """

    shape: tuple[int, ...]
    steps: np.ndarray
    weights: np.ndarray
    halved: bool

    @classmethod
    def of(
        cls, shape: tuple[int, ...], time_reversal: bool, shift: Sequence[float] | None = None
    ) -> Mesh:
        """Return the mesh of the points (m + shift) / shape, for m from 0 to shape - 1.

        `time_reversal` says that H(-k) is the conjugate of H(k), so that one of the two points can
        be left out. The mesh holds -k along with k only if each shift is a multiple of 1/2.
        """
        offset = np.zeros(3) if shift is None else np.asarray(shift, float) % 1
        whole = np.indices(shape).reshape(3, -1).T
        own = partner = np.arange(len(whole))
        halved = time_reversal and not (2 * offset % 1).any()
        if halved:  # -(m + shift) = (-m - 2 shift) + shift
            opposite = -whole - (2 * offset).astype(int)
            partner = np.ravel_multi_index(tuple(opposite.T), shape, mode="wrap")
        kept = own <= partner
        return cls(shape, whole[kept] + offset, (1 + (own < partner))[kept] / len(own), halved)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def points(self) -> np.ndarray:
        """The k-points, one in each row."""
        return self.steps / self.shape

    def phases(self, shifts: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return exp(2 pi i k.R), with a row for each point in `which` and a column for each R."""
        product = np.ones((len(which), len(shifts)), complex)
        for steps, R, length in zip(self.steps[which].T, shifts.T, self.shape, strict=True):
            distinct, place = np.unique(steps, return_inverse=True)
            product *= np.exp(2j * np.pi / length * (np.outer(distinct, R) % length))[place]
        return product

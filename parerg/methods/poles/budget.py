"""The units in which the method works, and the errors that the tolerance allows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from parerg.linalg.patterns import diagonal, identity, norm
from parerg.methods.contract import Channel, Problem
from parerg.parallel.comm import joined

EPSILON = float(np.finfo(float).eps)
SAMPLE = 2048  # rows of each channel from which the scale is taken


@dataclass(frozen=True)
class Budget:
    """The method solves (H - `origin` S) / `unit`. All other energies here are in those terms.

    `half_width` is a lower bound on dE that a minority of far levels, such as walls and core
    states, does not raise. `capacity` is the electrons in a full band.
    """

    origin: float
    unit: float
    half_width: float
    tol: float
    capacity: float

    @classmethod
    def of(cls, problem: Problem) -> Budget:
        """Each orbital's energy lies in the spectrum, and its variance is at most dE^2. So dE is
        at least the median variance's root, and half of any range of the orbitals' energies."""
        samples = np.concatenate([_orbitals(channel) for channel in problem.channels])
        energies, spreads = np.sort(samples[:, 0]), samples[:, 1]
        half = len(energies) // 2
        densest = float((energies[half:] - energies[: len(energies) - half]).min())
        origin = float(energies[half])
        # Where most orbitals are uncoupled and alike, the others have to set the scale.
        others = np.concatenate([spreads, abs(energies - origin) / 2])
        width = max(float(np.median(spreads)), densest / 2) or (
            float(np.median(others[others > 0])) if others.any() else _any_width(problem, origin)
        )
        unit = 2.0 ** round(math.log2(width))
        return cls(origin, unit, width / unit, problem.tol, problem.capacity)

    def around(self, level: float) -> Budget:
        """The budget when a level at that energy matters. The origin is in the spectrum too."""
        return replace(self, half_width=max(self.half_width, abs(level) / 2))

    @property
    def energy(self) -> float:
        """The promised error of the band energy."""
        return self.tol * self.capacity * self.half_width

    @property
    def occupation(self) -> float:
        """The promised error of an entry of rho, and so of an occupation."""
        return 0.2 * math.sqrt(self.tol)

    @property
    def near(self) -> float:
        """The promised error of mu, within which levels may also share their electrons."""
        return math.sqrt(self.tol) * self.half_width

    @property
    def resolution(self) -> float:
        """The least distance at which counting tells two levels apart."""
        return 64 * EPSILON * self.half_width

    @property
    def blur(self) -> float:
        """Levels that are closer than this differ by the rounding of the caller's H alone."""
        return self.resolution + 16 * EPSILON * abs(self.origin) / self.unit

    @property
    def slack(self) -> float:
        """Counts of electrons that are closer than this differ by the rounding of the weights."""
        return 1e-13 * self.capacity

    def rounding(self, depth: float) -> float:
        """The band energy's rounding, when the filled levels reach `depth` below mu."""
        return self.capacity * (self.blur + 16 * EPSILON * depth)

    def reduced(self, energy: float) -> float:
        """From the caller's energy to the method's."""
        return (energy - self.origin) / self.unit

    def absolute(self, energy: float) -> float:
        """From the method's energy to the caller's."""
        return self.origin + self.unit * energy


def _orbitals(channel: Channel) -> np.ndarray:
    """For evenly spaced rows i: e = H_ii / S_ii, and a lower bound on the variance's root.

    The variance is r* S^-1 r / S_ii for the column r of H - e S, and S^-1 >= 1 / |S|.
    """
    H, S = channel.H, channel.S or identity(channel.H)
    stride = math.ceil(H.n / SAMPLE) | 1  # odd, so that it meets both sites of a dimer
    rows = np.arange(-H.start % stride, H.local.shape[0], stride)
    norms = diagonal(S)[rows]
    energies = diagonal(H)[rows] / norms
    defect = (H.local[rows] - S.local[rows].multiply(energies[:, None])).tocsr()
    largest = float(abs(defect.data).max(initial=0)) or 1.0  # so that no square overflows
    squares = np.asarray(abs(defect / largest).power(2).sum(axis=1)).ravel()
    spreads = largest * np.sqrt(squares / norms / (1.0 if channel.S is None else norm(S)))
    spreads[spreads <= 4 * EPSILON * abs(energies)] = 0
    return joined(H.comm, np.column_stack([energies, spreads]))


def _any_width(problem: Problem, origin: float) -> float:
    """From the largest entry of H - origin S, or the rounding if the spectrum is one level."""
    largest = 0.0
    for channel in problem.channels:
        defect = channel.H.local - origin * (channel.S or identity(channel.H)).local
        largest = max(largest, *problem.comm.allgather(float(abs(defect.data).max(initial=0))))
    return max(largest / 4, 64 * EPSILON * abs(origin)) or 1e-100

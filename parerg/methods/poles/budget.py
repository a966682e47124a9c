"""The units in which the method works, and the errors that the tolerance allows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from parerg.greens.scale import EPSILON, Scale
from parerg.methods.contract import Problem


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
        """Return the budget in the units of the channels' common `Scale`. Collective."""
        scale = Scale.of([(channel.H, channel.S) for channel in problem.channels])
        width = scale.half_width / scale.unit
        return cls(scale.origin, scale.unit, width, problem.tol, problem.capacity)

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

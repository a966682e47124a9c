"""The units in which the method works, and the errors that the tolerance allows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from parerg.greens.scale import EPSILON, Scale
from parerg.methods.contract import Problem


@dataclass(frozen=True)
class Budget:
    """The units of a run, and the errors that its tolerance allows.

    The method solves (H - `origin` S) / `unit`, and all other energies here are in those terms.

    `half_width` is a lower bound on dE that a minority of far states, such as walls and core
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

    def around(self, energy: float) -> Budget:
        """Return the budget for a run in which a state at that energy matters.

        The origin lies in the spectrum too, so dE is at least half their distance.
        """
        return replace(self, half_width=max(self.half_width, abs(energy) / 2))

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
        """The promised error of mu, within which states may also share their electrons."""
        return math.sqrt(self.tol) * self.half_width

    @property
    def resolution(self) -> float:
        """The least distance at which counting tells two states apart."""
        return 64 * EPSILON * self.half_width

    @property
    def blur(self) -> float:
        """The distance below which two eigenvalues differ by the rounding of the given H alone."""
        return self.resolution + 16 * EPSILON * abs(self.origin) / self.unit

    @property
    def slack(self) -> float:
        """The difference below which two counts of electrons differ by rounding alone."""
        return 1e-13 * self.capacity

    def rounding(self, depth: float) -> float:
        """Return the band energy's rounding, when the filled states reach `depth` below mu."""
        return self.capacity * (self.blur + 16 * EPSILON * depth)

    def reduced(self, energy: float) -> float:
        """Return the caller's energy in the method's units."""
        return (energy - self.origin) / self.unit

    def absolute(self, energy: float) -> float:
        """Return the method's energy in the caller's units."""
        return self.origin + self.unit * energy

"""The chain of ever narrower windows around the Fermi level, and where to put the next one.

At level 0 a window is a range of energies. Each later one is a range of the angle arcsin(x) of
the level before, in which a Chebyshev series has the same resolution everywhere.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parerg.numerics.kaiser import Step
from parerg.numerics.occupations import crossing

WIDTH = 1.0  # in the angle: about a third of the parent's energies
NARROWEST = 0.04  # towards the parent's edge a window must narrow, and its order grows
CENTRED = 0.25  # of its half-width: how far off centre the Fermi level may lie
RESOLVED = 0.45  # of its half-width: the part in which G is large enough to resolve the states
# A last zoom at a temperature may be gentler: up to this angle, and by this factor at least.
WIDEST, LEAST_ZOOM = 1.4, 1.7


@dataclass(frozen=True)
class Window:
    """x = step((position - centre) / width), which rises from -1 to 1 across the window."""

    step: Step
    centre: float
    width: float
    parent: Window | None = None

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """x at these energies, or at these angles of the parent."""
        return self.step((position - self.centre) / self.width)

    def energy(self, x: np.ndarray) -> np.ndarray:
        """The energies at which the step has these values."""
        position = self.centre + self.width * self.step.inverse(x)
        return position if self.parent is None else self.parent.energy(np.sin(position))

    @cached_property
    def ends(self) -> np.ndarray:
        """The lowest, middle and highest energy."""
        return self.energy(np.array([-1.0, 0.0, 1.0]))

    @property
    def half_width(self) -> float:
        """Half the range of energies."""
        return float(np.ptp(self.ends)) / 2

    def child(self, centre: float, width: float) -> Window:
        """A window inside this one, narrowed if it would pass the edge."""
        centre = float(np.clip(centre, NARROWEST - np.pi / 2, np.pi / 2 - NARROWEST))
        return Window(self.step, centre, min(width, np.pi / 2 - abs(centre)), self)

    def zoomed(self, centre: float, narrowest: float) -> Window | None:
        """The usual child, widened to a half-width of `narrowest`. None if that gains little."""
        window = self.child(centre, WIDTH)
        if window.half_width >= narrowest:
            return window
        widest = self.child(centre, WIDEST)
        if self.half_width < LEAST_ZOOM * narrowest or widest.half_width < narrowest:
            return None
        width = crossing(lambda w: self.child(centre, w).half_width, narrowest, 0, WIDEST, 12)
        return self.child(centre, width)

    def chain(self) -> list[list[float]]:
        """Centres and widths from level 0 on."""
        return [*(self.parent.chain() if self.parent else []), [self.centre, self.width]]

    @classmethod
    def from_chain(cls, step: Step, chain: list[list[float]]) -> Window:
        """The inverse of `chain`."""
        parent = cls.from_chain(step, chain[:-1]) if len(chain) > 1 else None
        return cls(step, chain[-1][0], chain[-1][1], parent)

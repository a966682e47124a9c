"""A level's step as a Chebyshev series, with the error that this causes."""

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.ndimage import maximum_filter1d

from parerg.methods.folded.filters.purified import PurifiedStep
from parerg.methods.folded.filters.window import Window
from parerg.numerics.chebyshev import Function, fit, nodes
from parerg.numerics.moments import ChebyshevMoments
from parerg.numerics.occupations import fermi

SAMPLES_PER_TERM = 4  # at which the error is looked at
ENVELOPE = 25  # samples: three periods of the ripple


class StepSeries:
    """step(position(y)) within `ripple` on [-1, 1], with at least `order` + 2 `terms`.

    A `pinned` series is exactly -1 and 1 at the ends, so that it leaves ghosts as they are.
    """

    def __init__(
        self, position: Function, step: Function, ripple: float, order: float, pinned: bool
    ):
        terms = fit(lambda y: step(position(y)), ripple)[0]
        self.terms = np.pad(terms, (0, max(int(order) + 2 - len(terms), 0)))
        self.order = len(self.terms) - 1
        if pinned:
            low, high = np.array([-1, 1]) - chebval(np.array([-1.0, 1.0]), self.terms)
            self.terms[:2] += (high + low) / 2, (high - low) / 2
        points = nodes(SAMPLES_PER_TERM * len(self.terms))
        self.positions = position(points)
        self.errors = abs(chebval(points, self.terms) - step(self.positions))

    def energy_error(self, distances: np.ndarray | float, spectrum: ChebyshevMoments) -> float:
        """The sum over states of |error of the step| |E - mu| / 2, with the error at its envelope.

        `distances` are |E - mu| at the `positions`.
        """
        envelope = maximum_filter1d(self.errors * abs(distances) / 2, ENVELOPE)
        states = np.diff(spectrum.cumulative, prepend=0)
        return float(
            states @ np.interp(spectrum.points, nodes(len(envelope))[::-1], envelope[::-1])
        )


def fermi_series(
    energy: Function, mu: float, kT: float, ripple: float, order: float, pinned: bool
) -> StepSeries:
    """Return the `StepSeries` of 1 - 2 f(E) for the Fermi function f."""
    return StepSeries(energy, lambda E: 1 - 2 * fermi(E, mu, kT), ripple, order, pinned)


def purified_series(window: Window, bounds: tuple[float, float], ripple: float) -> np.ndarray:
    """Return the Chebyshev series, over the `bounds`, of a purification's polynomial."""
    step, middle, radius = PurifiedStep(window, bounds, ripple), np.mean(bounds), np.ptp(bounds) / 2
    return fit(lambda y: step.of_energy(middle + radius * y - window.centre), ripple)[0]


def density_series(steps: np.ndarray) -> np.ndarray:
    """Return the Chebyshev coefficients of (1 - X) / 2, given those of X along the last axis."""
    return (np.eye(1, steps.shape[-1])[0] - steps) / 2

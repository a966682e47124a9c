"""From the channels' matrices to a first guess of the Fermi level, and a plan for level 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parerg.linalg.rows import Rows
from parerg.methods.contract import Problem
from parerg.methods.folded.engines import backend_of
from parerg.methods.folded.error import Thresholds
from parerg.methods.folded.filters.count import ElectronCount
from parerg.methods.folded.filters.window import RESOLVED, Window
from parerg.methods.folded.setup.plan import WIDTHS, Geometry, Plan, plans
from parerg.methods.folded.setup.stochastic import STEPS
from parerg.numerics.moments import ChebyshevMoments
from parerg.parallel.events import phase
from parerg.parallel.threads import cores_for

LOOKS = 3  # at the density of states, each as close as the plan before it needs
# A step of half-width a has the order beta / a. Counting needs fewer digits, and so only a share of
# that order: one that will do, the one that a count takes, and the one that a new look aims at.
ENOUGH, COUNTING, AIM = 0.6, 0.7, 0.75
DEVIATIONS = 3  # of the stochastic count, within which a Fermi level fits
FIRST_LOOK_ERROR = 1e-3  # of the states: what the first look's short series may miscount
COLDEST_SERIES = 0.3  # the Fermi function is tried as level 0 down to this share of `WIDTHS`


@dataclass(frozen=True)
class SpectralEstimate:
    """`bounds` enclose the spectrum, which is at least `width` wide.

    `mu` is a guess of the Fermi level, and `row_entries` of the entries in a row of level 0's step.
    """

    bounds: tuple[float, float]
    width: float
    mu: float
    plan: Plan
    row_entries: float

    @property
    def radius(self) -> float:
        """Half the distance between the bounds."""
        return (self.bounds[1] - self.bounds[0]) / 2

    def energy(self, y: np.ndarray) -> np.ndarray:
        """The energies that the series of H see as y."""
        return sum(self.bounds) / 2 + self.radius * y


def room_for_eigenpairs(wanted: int) -> float:
    """The states that a window should resolve: spare ones, since they lie unevenly around mu."""
    return 1.5 * wanted + 4


def estimate_spectrum(
    problem: Problem,
    matrices: list[Rows],
    bounds: tuple[float, float],
    width: float,
    thresholds: Thresholds,
    tick: Callable[[], None],
    adjust: Callable[[Geometry], Geometry] = lambda geometry: geometry,
) -> SpectralEstimate:
    """Look at the density of states, plan, and look again as closely as the plan needs."""
    weights = np.array([channel.weight for channel in problem.channels])
    middle, radius, beta = sum(bounds) / 2, (bounds[1] - bounds[0]) / 2, thresholds.step.beta
    with phase("Probe"):
        probes = [backend_of(problem).moments(H, *bounds) for H in matrices]
        H, first, order = matrices[0], probes[0], 2 * STEPS
        parts, cores = H.local.dtype.itemsize // 8, cores_for(H.comm, 1)
        cone = first.light_cone()
        geometry = adjust(Geometry(H.n, first.row_entries, parts, cone, H.comm.size, cores))
        for _ in range(LOOKS):
            tick()
            traces = np.array([probe.traces(order) for probe in probes])
            if problem.mu is None:
                centre = _fermi_level(problem, weights @ traces, first.vectors, thresholds)
            else:
                centre = (problem.mu - middle) / radius
            channels = [ChebyshevMoments(channel) for channel in traces]
            plan = _cheapest(problem, geometry, channels, centre, radius, thresholds)
            if not plan.width or order >= ENOUGH * beta / plan.width:
                break
            order = int(AIM * beta / plan.width)
    reach = geometry.cone(beta / (plan.width or np.pi * problem.kT / radius))
    mu = middle + radius * centre
    return SpectralEstimate(bounds, width, mu, plan, float(reach) + 2 * plan.tile)


def _fermi_level(
    problem: Problem, traces: np.ndarray, vectors: int, thresholds: Thresholds
) -> float:
    """Its y, from the electrons' stochastic `traces`.

    For one vector of random signs, the count of a projector at filling f has a variance of at most
    2 n f (1 - f).
    """
    assert problem.electrons is not None
    n, order, moments = problem.channels[0].H.n, len(traces) - 1, ChebyshevMoments(traces)
    filling = problem.electrons / problem.capacity
    variance = 2 * (filling * (1 - filling) * n + 1) / vectors
    states = DEVIATIONS * np.sqrt(variance) + FIRST_LOOK_ERROR * n * (order == 2 * STEPS)
    noise = states * problem.capacity / n
    window = Window(thresholds.step, 0.0, COUNTING * thresholds.step.beta / order)
    count = ElectronCount(moments.points, moments.weights, problem.electrons, noise)
    return count.centre(window, -1 - window.width, 1 + window.width)


def _cheapest(
    problem: Problem,
    geometry: Geometry,
    channels: list[ChebyshevMoments],
    centre: float,
    radius: float,
    thresholds: Thresholds,
) -> Plan:
    """The fastest plan whose window holds the Fermi function's tails and the wanted eigenpairs."""

    def states(width: float) -> list[float]:
        return [channel.states_between([centre - width, centre + width]) for channel in channels]

    beta, kT, petsc = thresholds.step.beta, problem.kT / radius, problem.engine == "petsc"
    least = thresholds.thermal_half_width * problem.kT / radius
    if problem.states:
        widths = np.geomspace(WIDTHS[-1], (1 + abs(centre)) / RESOLVED, 60)
        enough = min(room_for_eigenpairs(problem.states), 0.99 * geometry.n)
        fitting = (width for width in widths if min(states(RESOLVED * width)) >= enough)
        least = max(least, next(fitting, widths[-1]))
    options: list[Plan] = []
    for width in np.unique(np.maximum(WIDTHS, least)):
        share = max(states(width)) / geometry.n
        options += plans(geometry, float(width), beta / width + 2, share, petsc)
    # The Fermi function's poles lie pi kT from the axis, which acts as its half-width.
    if np.pi * kT > COLDEST_SERIES * WIDTHS[-1]:
        passes = 1 if problem.electrons is None else 2
        thermal = plans(geometry, 0.0, beta / (np.pi * kT) + 2, 0.0, petsc)
        options = options if least < 1 or problem.states else []
        options += [replace(plan, seconds=passes * plan.seconds) for plan in thermal]
    return min(options, key=lambda plan: plan.seconds)

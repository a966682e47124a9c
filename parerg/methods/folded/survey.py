"""From the channels' matrices to a plan for level 0 and a first guess of the Fermi level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parerg.linalg.rows import Rows
from parerg.methods.contract import Problem
from parerg.methods.folded.accuracy import Accuracy
from parerg.methods.folded.plan import WIDTHS, Plan, Shape, plans
from parerg.methods.folded.probe import STEPS, Probe
from parerg.methods.folded.window import Census, Window
from parerg.numerics.measure import Measure
from parerg.parallel.events import phase
from parerg.parallel.threads import cores_for

CORE = 0.45  # of a window's half-width: the part whose eigenpairs are surely resolved


@dataclass(frozen=True)
class Survey:
    """`bounds` enclose the spectrum, whose width is at least `span`."""

    bounds: tuple[float, float]
    span: float
    centre: float
    plan: Plan
    row_width: float

    @property
    def radius(self) -> float:
        """Half the distance between the bounds."""
        return (self.bounds[1] - self.bounds[0]) / 2

    def energy(self, y: np.ndarray) -> np.ndarray:
        """The energies that the series of H see as y."""
        return sum(self.bounds) / 2 + self.radius * y


def survey(
    problem: Problem,
    matrices: list[Rows],
    bounds: tuple[float, float],
    span: float,
    accuracy: Accuracy,
    tick: Callable[[], None],
    reshape: Callable[[Shape], Shape] = lambda shape: shape,
) -> Survey:
    """Look at the density of states, plan, and look again as closely as the plan needs."""
    weights = np.array([channel.weight for channel in problem.channels])
    middle, radius, beta = sum(bounds) / 2, (bounds[1] - bounds[0]) / 2, accuracy.step.beta
    with phase("Probe"):
        probes = [Probe(H, *bounds) for H in matrices]
        H = matrices[0]
        entries = H.comm.allreduce(probes[0].doubled.local.nnz) * H.n / probes[0].doubled.n ** 2
        parts, cores = H.local.dtype.itemsize // 8, cores_for(H.comm, 1)
        shape = reshape(Shape(H.n, entries, parts, probes[0].growth(), H.comm.size, cores))
        order = 2 * STEPS
        for _ in range(3):
            tick()
            moments = np.array([probe.moments(order) for probe in probes])
            measure = Measure(weights @ moments)
            if problem.electrons is None:
                assert problem.mu is not None
                centre = (problem.mu - middle) / radius
            else:
                filling = problem.electrons / problem.capacity
                variance = 2 * (filling * (1 - filling) * H.n + 1) / probes[0].vectors
                noise = weights.sum() * (3 * np.sqrt(variance) + 1e-3 * H.n * (order == 2 * STEPS))
                census = Census(measure.points, measure.weights, problem.electrons, noise)
                window = Window(accuracy.step, 0.0, 0.7 * beta / order)
                centre = census.estimate(window, -1 - window.width, 1 + window.width)
            plan = _cheapest(
                problem, shape, list(map(Measure, moments)), centre, beta, radius, accuracy
            )
            if not plan.width or order >= 0.6 * beta / plan.width:
                break
            order = int(0.75 * beta / plan.width)
    reach = shape.growth(beta / (plan.width or np.pi * problem.kT / radius))
    return Survey(bounds, span, middle + radius * centre, plan, float(reach) + 2 * plan.tile)


def _cheapest(
    problem: Problem,
    shape: Shape,
    measures: list[Measure],
    centre: float,
    beta: float,
    radius: float,
    accuracy: Accuracy,
) -> Plan:
    """The fastest plan whose window holds the Fermi function's tails and the wanted eigenpairs."""

    def states(width: float) -> list[float]:
        ends = [centre - width, centre + width]
        return [float(np.diff(np.interp(ends, m.points, m.cumulative))[0]) for m in measures]

    least, kT = accuracy.thermal_reach * problem.kT / radius, problem.kT / radius
    if problem.states:
        widths = np.geomspace(WIDTHS[-1], (1 + abs(centre)) / CORE, 60)
        enough = min(1.5 * problem.states + 4, 0.99 * shape.n)
        least = max(least, next((w for w in widths if min(states(CORE * w)) >= enough), widths[-1]))
    options: list[Plan] = []
    for width in np.unique(np.maximum(WIDTHS, least)):
        options += plans(shape, float(width), beta / width + 2, max(states(width)) / shape.n)
    if kT > 0.3 * WIDTHS[-1] / np.pi:
        passes = 1 if problem.electrons is None else 2
        thermal = plans(shape, 0.0, beta / (np.pi * kT) + 2, 0.0)
        options = options * bool(least < 1 or problem.states)
        options += [replace(plan, seconds=passes * plan.seconds) for plan in thermal]
    return min(options, key=lambda plan: plan.seconds)

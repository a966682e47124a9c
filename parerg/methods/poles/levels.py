"""The pass over the poles, from the outermost inward. Each group of them is a level.

    rho = sum_j Re[a_j G(z_j)],    with G(z) = (H - z S)^-1 and Re for the Hermitian part.

The energy-weighted matrix has the weights a_j z_j, since e / (e - z) = 1 + z / (e - z) and the a_j
add up to nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.resolvent import Selected
from parerg.methods.contract import Level, State
from parerg.methods.poles.budget import EPSILON, Budget
from parerg.methods.poles.pencil import THRESHOLD, Pencil
from parerg.methods.poles.run import Run
from parerg.methods.poles.state import Expansion, Sample, Sums
from parerg.numerics.rational import PoleSum
from parerg.parallel.events import phase

# On lattices that resonate, the error of Im z G(z) stayed below this many times the residual.
ERROR_OVER_RESIDUAL = 10
LEVEL_SHARE = 0.05  # of each promised error, that a level may lose before it is pivoted


class Loss(NamedTuple):
    """What lost digits may have cost a level: in an entry of rho, the count and the band energy."""

    density: float
    electrons: float
    energy: float


def loss(found: Selected, z: np.ndarray, weights: np.ndarray, stable: bool = False) -> Loss:
    """From the residuals r_i of the diagonal of (H - z S) G.

    A pole's share of Tr rho (H - centre) is off by its weight times sum_i r_i, and by as much
    again for the errors that this sum does not see. Those add at random, as the r_i do. A `stable`
    elimination is exact for a matrix within rounding of H. That alone leaves a residual of
    epsilon |H| / Im z beside a level, which is no error of the method's.
    """
    total = found.residual_sum + 3 * found.residual_norm
    largest = found.residual_max
    if stable:
        largest = np.maximum(largest - THRESHOLD**2 * EPSILON * (4 + abs(z.real)) / z.imag, 0)
    relative = abs(weights) / z.imag
    figures = ERROR_OVER_RESIDUAL * relative @ largest, relative @ total, 2 * abs(weights) @ total
    return Loss(*np.nan_to_num(figures, nan=np.inf, posinf=np.inf).tolist())


def groups(count: int) -> Iterator[slice]:
    """The levels' poles. Only the outermost group may be short."""
    return (slice(max(stop - LANES, 0), stop) for stop in range(count, 0, -LANES)[::-1])


def _checked(
    pencil: Pencil,
    z: np.ndarray,
    weights: np.ndarray,
    innermost: complex,
    allowed: Loss,
    pivot: bool,
    logarithms: bool,
) -> tuple[Selected, Loss, bool]:
    """The sums for each row of `weights`, pivoted if the first loses more than is `allowed`."""
    with phase("Poles"):
        if not pivot:
            found = pencil.plain.select(z, weights, logarithms)
            lost = loss(found, z, weights[0])
            if all(np.less_equal(lost, allowed)):
                return found, lost, False
            del found
        found = pencil.pivoted_at(innermost).select(z, weights, logarithms)
    return found, loss(found, z, weights[0], stable=True), True


def _allowed(pencil: Pencil, budget: Budget, count: float) -> Loss:
    """A channel's share. `count` is the error allowed in the filling of each of its levels."""
    energy = budget.tol * budget.half_width * pencil.n
    return Loss(*(LEVEL_SHARE * x for x in (budget.occupation, 4 * count * pencil.n, energy)))


def traced(run: Run, centre: float, step: PoleSum, error: float) -> float:
    """Tr step(H - centre) over all channels, with about that `error` for each level."""
    z, known = centre + step.poles, run.known
    for group in groups(len(z)):
        if not {sample.z for sample in known.samples}.issuperset(z[group].tolist()):
            found = [
                _checked(
                    p,
                    z[group],
                    step.weights[None, group],
                    z[-1],
                    _allowed(p, known.budget, error),
                    False,
                    True,
                )[0]
                for p in run.pencils
            ]
            _note_samples(run, centre, z[group], found)
            run.tick()
    traces = {sample.z: sample.trace for sample in known.samples}
    return float((step.weights @ np.array([traces[point] for point in z.tolist()])).real)


def _note_samples(run: Run, centre: float, z: np.ndarray, found: list[Selected]) -> None:
    weights = run.known.stairs.weights
    log_det, trace = (
        weights @ [own.log_det for own in found],
        weights @ [own.trace for own in found],
    )
    rows = zip(z.tolist(), log_det.tolist(), trace.tolist(), strict=True)
    run.known.samples += [Sample(centre, *row) for row in rows]


def descend(run: Run, plan: Expansion, budget: Budget) -> tuple[Sums, list[Level]]:
    """Add up the levels that the monitor has not saved yet, and report each."""
    functions = {"density": plan.step.weights, "peak": plan.peak}
    if run.problem.energy_density:
        functions |= {f"{name} moment": a * plan.step.poles for name, a in functions.items()}
    z = plan.centre + plan.step.poles

    levels = [level for level, _ in run.saved]
    if run.saved:
        sums = Sums.from_stored(run.saved[-1][1], run.pencils)
    else:
        begun = [name for name in functions if name.startswith("density")]
        zeros = [{name: np.zeros(len(p.H), p.dtype) for name in begun} for p in run.pencils]
        sums = Sums(zeros, [run.known.careful] * len(run.pencils))

    def state() -> State:
        meta = {"knowledge": run.known.to_meta(), "sums": sums.to_meta()}
        if len(levels) > 1:
            return State(meta, sums.to_arrays())
        return State(meta | {"expansion": plan.to_meta()}, sums.to_arrays() | plan.to_arrays())

    for group in list(groups(len(z)))[len(levels) :]:
        run.announce("summing the poles", group.start / len(z))
        names = [name for name, a in functions.items() if a[group].any()]
        weights, found = np.array([functions[name][group] for name in names]), []
        for k, pencil in enumerate(run.pencils):
            allowed = _allowed(pencil, budget, budget.tol)
            selected, lost, sums.pivoting[k] = _checked(
                pencil, z[group], weights, z[-1], allowed, sums.pivoting[k], plan.kT > 0
            )
            for name in names:
                total = selected.sums.pop(0)
                total += sums.matrices[k].get(name, 0)
                sums.matrices[k][name] = total
            sums.energy_error += pencil.weight * lost.energy
            sums.density_error += lost.density
            found.append(selected)
        if plan.kT:
            _note_samples(run, plan.centre, z[group], found)
        sums.poles = group.stop
        levels.append(_describe(run, plan, group, found, len(levels)))
        run.monitor.level(levels[-1], state)
    return sums, levels


def _describe(run: Run, plan: Expansion, group: slice, found: list[Selected], index: int) -> Level:
    """A level's dimension is the number of states that the poles before it have not settled."""
    budget, stairs, n = run.known.budget, run.known.stairs, run.pencils[0].n
    a, z = plan.step.weights[group], plan.centre + plan.step.poles[group]
    trace = stairs.weights @ [own.trace for own in found]
    # Tr(G H) = n + z Tr(G S)
    electrons, energy = (a @ trace).real, (a @ (budget.capacity + z * trace)).real
    reach = abs(plan.step.poles[group.start - 1]) if index else np.inf
    within = np.diff(np.interp(plan.centre + np.array([-reach, reach]), *stairs.estimate()))[0]
    fill = run.pencils[0].plain.analysis.work.entries / n**2
    contribution = float(budget.origin * electrons + budget.unit * energy)
    return Level(
        index, round(n * within / budget.capacity), len(a), min(fill, 1.0), contribution, run.lap()
    )

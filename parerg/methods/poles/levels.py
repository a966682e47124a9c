"""The pass over the poles, from the outermost inward. Each four of them are a level of the zoom.

    rho = -sum_j Re[a_j G(z_j)],    with G(z) = (z S - H)^-1 and Re for the Hermitian part.

The energy-weighted matrix has the weights a_j z_j, since e / (e - z) = 1 + z / (e - z) and the a_j
add up to nothing.

One team takes the levels one after another. Several teams take a wave of levels at once, whose
poles and channels they divide. The sums are complete, and can be saved, after each wave.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parerg.greens.pencil import ERROR_OVER_RESIDUAL, THRESHOLD, Pencil
from parerg.greens.scale import EPSILON
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.resolvent import Selected
from parerg.methods.contract import Level, State
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.run import Run
from parerg.methods.poles.state import Expansion, Sample, Sums
from parerg.numerics.rational import PoleSum

LEVEL_SHARE = 0.05  # of each promised error, that a batch of poles may lose before it is pivoted


class Loss(NamedTuple):
    """What lost digits may have cost: in an entry of rho, the count and the band energy."""

    density: float
    electrons: float
    energy: float


def loss(found: Selected, z: np.ndarray, weights: np.ndarray, stable: bool = False) -> Loss:
    """Return what a batch of poles has lost, from the residuals r_i of diag((z S - H) G) = 1.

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
    """Return `count` poles in groups of `LANES`. Only the first, outermost group may be short."""
    return (slice(max(stop - LANES, 0), stop) for stop in range(count, 0, -LANES)[::-1])


class _Batch(NamedTuple):
    """For each pole of one elimination, Tr((H - z S)^-1 S) and ln det(H - z S); and its loss."""

    trace: np.ndarray
    log_det: np.ndarray
    lost: Loss


def _eliminate(
    run: Run,
    centre: float,
    z: np.ndarray,
    functions: dict[str, np.ndarray],
    innermost: complex,
    allowed: Loss,
    sums: Sums,
    logarithms: bool,
) -> list[Sample]:
    """Add -sum_j Re[functions[name][j] G(z_j)] to the `sums` of all channels, for each name.

    The first function is checked against the loss that is `allowed` for each row of a matrix. The
    result has a sample for each pole, around this `centre`.
    """
    pencils, teams = run.pencils, run.pencils.teams
    # A single team adds to the sums at once, which saves a copy of them.
    partial_sums = sums.matrices if teams.count == 1 else [{} for _ in run.channels]

    def work(k: int, pencil: Pencil, part: slice) -> tuple[list[_Batch], bool]:
        most = allowed.density, pencil.n * allowed.electrons, pencil.n * allowed.energy
        batches, pivoting = [], sums.pivoting[k]
        for group in groups(part.stop - part.start):
            own, weights = z[part][group], np.array([a[part][group] for a in functions.values()])
            found, pivoting = pencil.select(
                own,
                -weights,
                partial(_is_within, most, own, weights[0]),
                pivot_at=innermost,
                pivot=pivoting,
                logarithms=logarithms,
            )
            for name in functions:
                total = found.sums.pop(0)
                total += partial_sums[k].get(name, 0)
                partial_sums[k][name] = total
            lost = loss(found, own, weights[0], stable=pivoting)
            batches.append(_Batch(-found.trace, found.log_det, lost))
        return batches, pivoting

    traces, log_dets = np.zeros((2, len(z)), complex)
    for k, parts in enumerate(pencils.each(len(z), work)):
        batches, channel = [batch for own, _ in parts for batch in own], run.channels[k]
        traces += run.weights[k] * np.concatenate([batch.trace for batch in batches])
        log_dets += run.weights[k] * np.concatenate([batch.log_det for batch in batches])
        sums.pivoting[k] = any(pivoting for _, pivoting in parts)
        sums.energy_error += float(run.weights[k]) * sum(batch.lost.energy for batch in batches)
        sums.density_error += sum(batch.lost.density for batch in batches)
        for name in functions if teams.count > 1 else ():
            total = sums.matrices[k].setdefault(name, np.zeros(len(channel.H), channel.dtype))
            teams.add(total, partial_sums[k].pop(name, None), pencils.workers(k, len(z)))
    rows = zip(z.tolist(), log_dets.tolist(), traces.tolist(), strict=True)
    return [Sample(centre, *row) for row in rows]


def _is_within(most: tuple[float, ...], z: np.ndarray, a: np.ndarray, found: Selected) -> bool:
    return bool(np.less_equal(loss(found, z, a), most).all())


def _allowed(budget: Budget, count: float) -> Loss:
    """Return the loss allowed for each row, where each state's filling may be off by `count`."""
    energy = budget.tol * budget.half_width
    return Loss(*(LEVEL_SHARE * x for x in (budget.occupation, 4 * count, energy)))


def _waves(run: Run, levels: list[slice]) -> Iterator[list[slice]]:
    """Return the fewest levels at a time that give every team the same number of full batches."""
    teams = run.pencils.teams.count
    size = teams // math.gcd(teams, len(run.channels))
    return (levels[first : first + size] for first in range(0, len(levels), size))


def traced(run: Run, centre: float, step: PoleSum, error: float) -> float:
    """Return Tr step(H - centre) over all channels, with about that `error` for each state."""
    z, known = centre + step.poles, run.known
    for wave in _waves(run, list(groups(len(z)))):
        poles = slice(wave[0].start, wave[-1].stop)
        if not {sample.z for sample in known.samples}.issuperset(z[poles].tolist()):
            unused = Sums([{} for _ in run.channels], [False] * len(run.channels))
            functions, allowed = {"density": step.weights[poles]}, _allowed(known.budget, error)
            known.samples += _eliminate(
                run, centre, z[poles], functions, z[-1], allowed, unused, True
            )
            run.tick()
    traces = {sample.z: sample.trace for sample in known.samples}
    return float((step.weights @ np.array([traces[point] for point in z.tolist()])).real)


def descend(run: Run, plan: Expansion, budget: Budget) -> tuple[Sums, list[Level]]:
    """Return the sums over all poles, and the levels. Those that are saved are not done again."""
    functions = {"density": plan.step.weights, "peak": plan.peak}
    if run.problem.energy_density:
        functions |= {f"{name} moment": a * plan.step.poles for name, a in functions.items()}
    z, allowed = plan.centre + plan.step.poles, _allowed(budget, budget.tol)

    levels = [level for level, _ in run.saved]
    if run.saved:
        sums = Sums.from_stored(run.saved[-1][1], run.channels)
        _report(run, levels, map(Level.from_json, run.saved[-1][1].meta.get("rest of wave", [])))
    else:
        begun = [name for name in functions if name.startswith("density")]
        zeros = [{name: np.zeros(len(c.H), c.dtype) for name in begun} for c in run.channels]
        sums = Sums(zeros, [run.known.careful] * len(run.channels))

    def state(rest: list[Level]) -> State:
        meta: dict[str, Any] = {"knowledge": run.known.to_meta(), "sums": sums.to_meta()}
        meta |= {"rest of wave": [level.to_json() for level in rest]} if rest else {}
        if len(levels) > 1:
            return State(meta, sums.to_arrays())
        return State(meta | {"expansion": plan.to_meta()}, sums.to_arrays() | plan.to_arrays())

    for wave in _waves(run, list(groups(len(z)))[len(levels) :]):
        poles = slice(wave[0].start, wave[-1].stop)
        run.announce("summing the poles", poles.start / len(z))
        own = {name: a[poles] for name, a in functions.items() if a[poles].any()}
        samples = _eliminate(run, plan.centre, z[poles], own, z[-1], allowed, sums, plan.kT > 0)
        run.known.samples += samples if plan.kT else []
        sums.poles = poles.stop
        first, *rest = _describe(run, plan, wave, samples, len(levels))
        levels.append(first)
        run.monitor.level(first, partial(state, rest))
        _report(run, levels, rest)
    return sums, levels


def _report(run: Run, levels: list[Level], rest: Iterable[Level]) -> None:
    """Report the later levels of a wave, whose sums were saved with its first."""
    for level in rest:
        levels.append(level)
        run.monitor.level(level, lambda: State({}, {}))


def _describe(
    run: Run, plan: Expansion, wave: list[slice], samples: list[Sample], first: int
) -> Iterator[Level]:
    """Return the levels of a wave, numbered from `first`.

    A level's dimension is the number of states that the poles before it have not settled.
    """
    budget, n, seconds = run.known.budget, run.channels[0].n, run.lap() / len(wave)
    staircase, fill = run.known.stairs.estimate(), min(run.pencils.work.entries / n**2, 1.0)
    traces = np.array([0] * wave[0].start + [sample.trace for sample in samples])
    for index, group in enumerate(wave, first):
        a, z = plan.step.weights[group], plan.centre + plan.step.poles[group]
        # With R = (H - z S)^-1, Tr(R H) = n + z Tr(R S).
        electrons, energy = (a @ traces[group]).real, a @ (budget.capacity + z * traces[group])
        reach = abs(plan.step.poles[group.start - 1]) if index else np.inf
        within = np.diff(np.interp(plan.centre + np.array([-reach, reach]), *staircase))[0]
        contribution = float(budget.origin * electrons + budget.unit * energy.real)
        yield Level(index, round(n * within / budget.capacity), len(a), fill, contribution, seconds)

"""Two spins with a fixed moment. Each has its own count, so they are solved one after the other.

In a checkpoint, the first spin's result replaces its levels as level 0, and the second's follow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parerg.driver.job import Job
from parerg.methods.contract import Level, Monitor, State
from parerg.numerics.dos import DensityOfStates, density_of_states
from parerg.result import Result


def spin_jobs(job: Job) -> list[Job]:
    """The job of each spin, with (N + M) / 2 and (N - M) / 2 electrons."""
    assert job.electrons is not None and job.options.moment is not None
    jobs = []
    for spin, sign in enumerate((1, -1)):
        count = max((job.electrons + sign * job.options.moment) / 2, 0.0)
        own: dict[str, Any] = {"electrons": count, "spin_degeneracy": job.weights[spin]}
        options = replace(job.options, **own, filling=None, weights=None, moment=None)
        S = job.overlap(spin)
        observables = {name: [A] for name, A in job.observables_of(spin).items()}
        jobs.append(
            replace(
                job, H=[job.H[spin]], S=[S] if S else [], observables=observables, options=options
            )
        )
    return jobs


def with_moment(job: Job, solve: Callable[[Job, Monitor, int], Result], monitor: Monitor) -> Result:
    """`solve(job, monitor, spin)` for both spins, and the sum of the two. Collective."""
    first_job, second_job = spin_jobs(job)
    if monitor.saved and "summary" in monitor.saved[0][1].meta:
        first = Result.from_state(monitor.saved[0][1], job.comm, job.H[0].local.shape[0])
        later = _SecondSpin(monitor, first)
        later.saved = [
            (replace(level, index=k), s) for k, (level, s) in enumerate(monitor.saved[1:])
        ]
        later.partial = monitor.partial
    else:
        first = solve(first_job, monitor, 0)
        later = _SecondSpin(monitor, first)
        later.report_first()
    return _joined(job, first, solve(second_job, later, 1))


class _SecondSpin(Monitor):
    """Shows `outer` the second spin's levels after one that holds the `first` spin's result."""

    def __init__(self, outer: Monitor, first: Result) -> None:
        self._outer, self._first = outer, first

    def report_first(self) -> None:
        first = self._first
        level = Level(0, first.n, 0, 1.0, first.band_energy, first.seconds["solve"])
        self._outer.level(level, first.to_state)

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        self._outer.tick(task, fraction, state)

    def level(self, level: Level, state: Callable[[], State]) -> None:
        self._outer.level(replace(level, index=level.index + 1), state)

    def restart(self, reason: str) -> None:
        self._outer.restart(reason)
        self.saved, self.partial = (), None
        self.report_first()


def _joined(job: Job, *spins: Result) -> Result:
    """The mean of the two Fermi levels is dE / dN at a fixed moment."""

    def total(name: str) -> float:
        return math.fsum(getattr(spin, name) for spin in spins)

    def known(name: str) -> list[float]:
        return [getattr(spin, name) for spin in spins if getattr(spin, name) is not None]

    levels = [level for spin in spins for level in spin.levels]
    mu, seconds = total("mu") / 2, sum(spin.seconds["solve"] for spin in spins) - job.seconds
    return replace(
        spins[-1],
        method="+".join(dict.fromkeys(spin.method for spin in spins)),
        band_energy=total("band_energy"),
        electrons=total("electrons"),
        mu=mu,
        homo=max(known("homo"), default=None),
        lumo=min(known("lumo"), default=None),
        error_estimate=total("error_estimate") if len(known("error_estimate")) == 2 else None,
        converged=all(spin.converged for spin in spins),
        seconds=job.comm.bcast({"solve": seconds, "total": seconds}),
        warnings=list(dict.fromkeys(line for spin in spins for line in spin.warnings)),
        free_energy=total("free_energy"),
        entropy=total("entropy"),
        observables={name: sum(s.observables[name] for s in spins) for name in job.observables},
        levels=[replace(level, index=k) for k, level in enumerate(levels)],
        channels=[replace(s.channels[0], mu=s.mu, homo=s.homo, lumo=s.lumo) for s in spins],
        _make_dos=partial(_summed_dos, [s.dos for s in spins if s.dos], mu, max(job.weights)),
        options=job.options.to_json(),
    )


def _summed_dos(parts: list[DensityOfStates], mu: float, weight: float) -> DensityOfStates | None:
    if len(parts) < 2:
        return None
    energies = np.union1d(parts[0].edges, parts[1].edges)
    counts = [np.r_[0, np.cumsum(part.values * np.diff(part.edges))] for part in parts]
    below = [np.interp(energies, part.edges, own) for part, own in zip(parts, counts, strict=True)]
    return density_of_states(energies, below[0] + below[1], mu, weight)

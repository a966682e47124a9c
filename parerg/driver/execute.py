"""Runs a job: poses it, chooses and runs a method, and assembles the result."""

from __future__ import annotations

import math
import time
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from parerg import __version__
from parerg.driver.job import Job
from parerg.driver.mesh import PosedOnMesh
from parerg.driver.moment import spin_jobs, with_moment
from parerg.driver.observables import measure
from parerg.driver.options import LOOSEST
from parerg.driver.scaling import Posed, problem_of
from parerg.driver.selection import Prediction, choose, instead
from parerg.driver.signature import Signed, method_of
from parerg.errors import AccuracyError
from parerg.methods.contract import Monitor, Solution
from parerg.methods.registry import METHODS
from parerg.numerics.dos import Gap, density_of_states
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.runtime import PETSc, SLEPc
from parerg.result import Result
from parerg.reuse import Reuse


def predict(job: Job, thorough: bool = False, ranks: int | None = None) -> Prediction:
    """Return the method that `execute` would run, and its cost; if `thorough`, the others' too.

    With `ranks`, it is for so many ranks in place of the job's own. Collective.
    """
    if job.options.moment is not None:
        return predict(spin_jobs(job)[0], thorough, ranks).slower(2)
    with Reuse() as kept:
        return choose(
            _posed(job, kept, ranks or (job.comm.size if thorough else None)),
            job.options.method,
            thorough,
        )


def execute(job: Job, monitor: Monitor | None = None, reuse: Reuse | None = None) -> Result:
    """Solve `job`, continuing from whatever `monitor` has saved. Collective."""
    # Even a single run has something to reuse: what a method's estimate has found out.
    with Reuse() if reuse is None else nullcontext(reuse) as kept:
        if job.options.moment is None:
            return _solve(job, monitor or Monitor(), kept)

        def one_spin(own: Job, listener: Monitor, spin: int) -> Result:
            return _solve(own, listener, kept.record(Reuse, spin))

        return with_moment(job, one_spin, monitor or Monitor())


def _solve(job: Job, monitor: Monitor, reuse: Reuse) -> Result:
    began = time.perf_counter() - job.seconds
    method, solution = _run(_posed(job, reuse), job.options.method, monitor)
    return _assemble(job, method, solution, began)


def _posed(job: Job, reuse: Reuse, ranks: int | None = None) -> Posed:
    problem = replace(problem_of(job, reuse), planned_ranks=ranks)
    return PosedOnMesh(problem, job.mesh) if job.mesh else Posed(problem)


def _run(posed: Posed, asked: str, monitor: Monitor) -> tuple[str, Solution]:
    """`auto` goes on with the method that has saved progress, and turns to another if it fails."""
    begun = method_of(monitor, asked)
    if begun and not METHODS[begun].continues:
        monitor.restart(f"the result of method {begun} was not saved")
        begun = None
    plan = choose(posed, begun or asked)
    plan.check()
    tried = [plan.method]
    while True:
        name, failure = tried[-1], None
        try:
            solution = posed.solve(METHODS[name], Signed(monitor, name))
            reason = _shortfall(name, solution, posed.problem.kT)
        except AccuracyError as error:
            reason, failure = str(error), error
        # What `dense` refuses, no other method can solve. But far states may spoil its answer.
        is_last = name == "dense" and failure is not None
        other = instead(posed, tried) if reason and asked == "auto" and not is_last else None
        if other is None:
            if failure:
                raise failure
            return name, solution
        monitor.restart(f"{reason}; trying {other}")
        tried.append(other)


def _shortfall(name: str, solution: Solution, kT: float) -> str | None:
    """What a solution lacks of all that `auto` promises."""
    if not solution.converged:
        return f"{name} did not reach the tolerance"
    if METHODS[name].sharp:
        return None
    if not kT and solution.homo is None and solution.lumo is None:
        return f"{name} did not resolve the levels at mu"
    return next(iter(solution.warnings), None)


def _assemble(job: Job, method: str, solution: Solution, began: float) -> Result:
    measured = [measure(job, solution, k) for k in range(len(job.H))]
    channels = [part.result for part in measured]
    energy = math.fsum(channel.band_energy for channel in channels)
    electrons = math.fsum(channel.electrons for channel in channels)
    if not np.isfinite([energy, electrons, solution.mu]).all():
        raise AccuracyError(f"method {method} broke down: its answer is not a finite number")
    error = solution.error
    if error is not None:
        error = float(error) + sum(part.rounding for part in measured)
        _check_cancellation(job, solution, error, max(part.condition for part in measured))
    entropy = float(solution.entropy) if job.options.kT > 0 else 0.0
    staircase, mu, weight = solution.staircase, solution.mu, max(job.weights)
    gap = Gap(solution.homo, solution.lumo, electrons)
    seconds = job.comm.bcast(time.perf_counter() - began)
    return Result(
        n=job.n,
        ranks=job.comm.size,
        method=method,
        band_energy=energy,
        electrons=electrons,
        mu=float(solution.mu) if job.options.mu is None else job.options.mu,
        homo=None if solution.homo is None else float(solution.homo),
        lumo=None if solution.lumo is None else float(solution.lumo),
        error_estimate=error,
        converged=bool(solution.converged),
        resumed=False,
        seconds={"solve": seconds, "total": seconds},
        units=job.units,
        warnings=[*job.warnings, *solution.warnings],
        free_energy=energy - job.options.kT * entropy,
        entropy=entropy,
        observables={
            name: math.fsum(channel.observables[name] for channel in channels)
            for name in job.observables
        },
        levels=solution.levels,
        channels=channels,
        _make_dos=lambda: staircase and density_of_states(*staircase, mu, weight, gap),
        options=job.options.to_json(),
        provenance=job.comm.bcast(job.provenance | _stack()),
    )


def _check_cancellation(job: Job, solution: Solution, error: float, condition: float) -> None:
    """A nearly singular overlap makes rho's entries so large that Tr(rho H) loses its digits."""
    assert solution.staircase is not None
    ends, tol = solution.staircase[0][[0, -1]], min(job.options.tol, LOOSEST)
    allowed = job.capacity * (tol * np.ptp(ends) / 2 + 8 * RESOLUTION * abs(ends).max())
    if condition > 1e3 and error > allowed:
        raise refusal(1 / condition, 1.0, tol)


def _stack() -> dict[str, str]:
    return {
        "parerg": __version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "scalar": np.dtype(PETSc.ScalarType).name,
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
    }

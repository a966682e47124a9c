"""The steps of the loop.

A step solves with V_in = V(q_in) and gets q_out. The next q_in is Pulay's combination of the last
steps, corrected by the screening model.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from parerg.driver.call import check_alike
from parerg.driver.execute import execute
from parerg.driver.job import Job
from parerg.driver.options import TIGHTEST
from parerg.driver.scf.potential import Hamiltonians, Potential
from parerg.driver.scf.pulay import Step, mix
from parerg.driver.scf.saving import Progress, StepMonitor
from parerg.driver.scf.screening import Screening
from parerg.driver.supervise import Supervision
from parerg.errors import InputError, Stopped
from parerg.methods.contract import Monitor, State, Stored
from parerg.parallel.comm import collective_errors
from parerg.result import Result
from parerg.reuse import Reuse

_log = logging.getLogger("parerg")

# A solve's populations are off by about its tol. The last steps keep that at this share of scf_tol.
LAST_SHARE = 1e-2
# An early step keeps it at this share of the last change, since its error stays in Pulay's history
# while the change falls. A looser tol than EARLIEST would blur the states near mu.
EARLY_SHARE, EARLIEST = 1e-4, 1e-6
# A step seldom gains more than this factor, so only from here on may the next one be the last.
NEAR = 100


class _OutOfSteps(Stopped):
    """Carries the result of a loop that has not converged past the checkpoint's supervisor, so that
    the folder is not marked as finished and a call with more steps continues from it."""

    def __init__(self, result: Result) -> None:
        self.result = result


class Loop:
    """The self-consistent loop of a job, with the arguments of `parerg.self_consistent`.

    Making it checks them. That and `run` are collective.
    """

    def __init__(
        self,
        job: Job,
        potential: Callable[[np.ndarray], Any],
        start: Any,
        scf_tol: float,
        max_steps: int,
    ) -> None:
        with collective_errors(job.comm):
            _check_limits(scf_tol, max_steps)
        check_alike(job.comm, (scf_tol, max_steps, start is None))
        self._job, self._scf_tol, self._max_steps = job, float(scf_tol), int(max_steps)
        self._potential, self._hamiltonians = Potential(potential, job), Hamiltonians(job)
        self._start = None
        if start is not None:
            self._start = self._potential.checked(start, "start")[:, self._potential.own]
        self._progress = Progress(self._start)

    def run(self, supervision: Supervision, reuse: Reuse) -> Result:
        """Return the last step's result, from the checkpoint if the loop is finished there."""
        work = partial(self._iterate, listener=supervision.monitor or Monitor(), reuse=reuse)
        try:
            result, resumed = replace(supervision, monitor=None).run(
                self._problem, work, self._finished, self._read_finished, self._job.comm
            )
        except _OutOfSteps as ended:
            return ended.result
        return replace(result, resumed=resumed)

    def _problem(self) -> State:
        """Return what a checkpoint belongs to. That is not `max_steps`, which may be raised."""
        state = self._job.to_state("self_consistent", scf_tol=self._scf_tol)
        if self._start is not None:
            state.arrays["start"] = self._start.T
        return state

    def _finished(self, result: Result) -> State:
        assert result.potential is not None
        V_in = np.atleast_2d(result.potential)[:, self._potential.own]
        loop, state = Progress(self._progress.q_in).state(V_in), result.to_state()
        return State(state.meta | loop.meta, state.arrays | loop.arrays)

    def _read_finished(self, stored: Stored) -> Result:
        Progress.read(stored, self._potential)
        return Result.from_state(stored, self._job.comm, self._job.H[0].local.shape[0])

    def _iterate(self, saver: Monitor, listener: Monitor, reuse: Reuse) -> Result:
        began, potential = time.perf_counter() - self._job.seconds, self._potential
        screening, resumed = Screening(self._job, reuse), bool(saver.saved)
        if resumed:
            self._progress = Progress.read(saver.saved[0][1], potential)
        first = len(self._progress.changes) + 1
        while True:
            progress, step = self._progress, len(self._progress.changes) + 1
            V = np.zeros(potential.shape) if progress.q_in is None else potential(progress.q_in)
            state = partial(progress.state, V[:, potential.own])
            monitor = StepMonitor(step, saver, listener, state, self._job.n)
            monitor.begin(from_checkpoint=resumed and step == first)
            may_be_last = self._may_be_last()
            job = self._job_of(V, may_be_last)
            result = execute(job, monitor, reuse)

            q_out = np.array([channel.populations for channel in result.channels])
            change = None
            if progress.q_in is not None:
                change = max(job.comm.allgather(float(abs(q_out - progress.q_in).max(initial=0))))
            changes = [*progress.changes, change]
            self._report(changes, result, listener)
            converged = may_be_last and change is not None and change <= self._scf_tol
            if converged or step >= self._max_steps:
                break
            screening.update(job, result, V)
            self._progress = Progress(*self._next_input(q_out, V, screening), changes)

        seconds = job.comm.bcast(time.perf_counter() - began)
        result = replace(
            result,
            steps=step,
            changes=changes,
            potential=potential.for_caller(V),
            resumed=resumed,
            seconds={"solve": seconds, "total": seconds},
        )
        if converged:
            return result
        warnings = [*result.warnings, self._shortfall(changes)]
        raise _OutOfSteps(replace(result, converged=False, warnings=warnings))

    def _may_be_last(self) -> bool:
        """Whether the next step may end the loop, and so must be solved as the caller asked."""
        changes = self._progress.changes
        if len(changes) + 1 >= self._max_steps:
            return True
        return bool(changes) and changes[-1] is not None and changes[-1] <= NEAR * self._scf_tol

    def _job_of(self, V: np.ndarray, may_be_last: bool) -> Job:
        """Return the job of the next step. An early one is looser, and gives only populations."""
        options = self._job.options
        tol = min(options.tol, max(LAST_SHARE * self._scf_tol, TIGHTEST))
        if may_be_last:
            options = replace(options, tol=tol)
        else:
            change = next(reversed(self._progress.changes), None) or 1.0
            # In powers of 100, since what `reuse` keeps of the poles belongs to one tolerance.
            early = 100.0 ** math.floor(math.log(EARLY_SHARE * change, 100))
            tol = max(tol, min(early, EARLIEST))
            options = replace(options, tol=tol, energy_density=False, states=0)
        return replace(self._job, H=self._hamiltonians(V), options=options)

    def _next_input(
        self, q_out: np.ndarray, V_in: np.ndarray, screening: Screening
    ) -> tuple[np.ndarray, list[Step]]:
        """Return the next step's q_in, and the steps that Pulay's mixing still uses."""
        potential, q_in, history = self._potential, self._progress.q_in, self._progress.history
        V_out = potential(q_out)[:, potential.own]
        q, mismatch = q_out, V_out - V_in[:, potential.own]
        if q_in is not None:
            newest = Step(q_out, q_out - q_in, mismatch)
            (q, _, mismatch), history = mix([*history, newest], potential.comm)
        q = q + screening.response(mismatch, partial(potential.derivative, q_out, V_out))
        # A potential such as q^(1/3) would fail for a population that only mixing made negative.
        return np.where(q_out >= 0, np.maximum(q, 0), q), history

    def _report(self, changes: list[float | None], result: Result, listener: Monitor) -> None:
        """Tell the log and the caller's monitor of a finished step."""
        known, fraction = [change for change in changes if change is not None], 0.0
        line = f"step {len(changes)}: solved without the potential"
        if known:
            line = f"step {len(changes)}: populations change by {known[-1]:.1e}"
            # The change falls by about the same factor in each step.
            left, whole = (max(change / self._scf_tol, 1) for change in (known[-1], max(known)))
            fraction = 1 - math.log(left) / math.log(whole) if whole > 1 else 1.0
        if result.comm.rank == 0:
            _log.info("%s, mu = %.6g", line, result.mu)
        listener.tick(line, fraction)

    def _shortfall(self, changes: list[float | None]) -> str:
        """Return the warning of a loop that has used all its steps."""
        known = [change for change in changes if change is not None]
        advice = "raise max_steps"
        # A loop that converges gains far more than a factor of 2 in five steps.
        if len(known) > 10 and min(known[-5:]) > min(known[:-5]) / 2:
            advice = "it has stalled, so raise kT or give a start nearer to the answer"
        how_far = f"populations still change by {known[-1]:.1e}" if known else "it has only begun"
        return (
            f"the self-consistent loop has not converged to scf_tol = {self._scf_tol:g} by step "
            f"{len(changes)}, and {how_far}: {advice}"
        )


def _check_limits(scf_tol: object, max_steps: object) -> None:
    if not (isinstance(scf_tol, Real) and 0 < float(scf_tol) < 1):
        raise InputError(f"scf_tol must be above 0 and below 1, not {scf_tol!r}")
    if not isinstance(max_steps, Integral) or max_steps is True or max_steps < 1:
        raise InputError(f"max_steps must be a whole number, 1 or more, not {max_steps!r}")

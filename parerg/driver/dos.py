"""The density of states of a job: its arguments, the choice of a method, and the result."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from parerg.driver.call import check_alike
from parerg.driver.dos_methods import (
    STANDARD_ERRORS,
    Diagonalisation,
    Inversion,
    Outcome,
    Progress,
    Request,
    peak,
)
from parerg.driver.dos_sampling import Sampling
from parerg.driver.job import Job
from parerg.driver.spectral import check_request
from parerg.driver.supervise import Supervision
from parerg.errors import AccuracyError, InputError
from parerg.io.dos import KIND, SpectralDensity
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.series import PANEL
from parerg.parallel.comm import collective_errors
from parerg.parallel.runtime import MPI

_log = logging.getLogger("parerg")

METHODS = ("auto", "chebyshev", "dense", "poles")
ACCURACY, FINEST_ACCURACY = 0.01, 1e-8
# Each state's Gaussian is right to this share of the accuracy, at first. In a gap the errors of
# many states may outweigh the few that are there. The run is then repeated with a finer tolerance.
SHAPE_SHARE, FINEST_TOLERANCE = 1e-2, 1e-13
# An answer without noise is worth this many times the time, and in any case so many seconds.
WORTH, INSTANT = 2.0, 0.1
# A Gaussian must span many floating-point numbers, or its own shape would be lost in rounding.
NARROWEST = 1e-13
# The options of the job that enter the result.
_RECORDED = ("spin_degeneracy", "weights", "kmesh", "kshift", "overlap_cutoff")


@dataclass(frozen=True, eq=False)
class DosJob:
    """A job with the further arguments of `parerg.dos`. `mu` is the caller's, or None."""

    job: Job
    energies: np.ndarray
    broadening: float
    accuracy: float
    method: str
    mu: float | None

    @classmethod
    def of(
        cls, job: Job, energies: Any, broadening: Any, accuracy: Any, method: Any, mu: float | None
    ) -> DosJob:
        """Check the caller's arguments, where None stands for a default. Collective."""
        with collective_errors(job.comm):
            asked = cls(job, *checked_arguments(energies, broadening, accuracy, method), mu)
            if job.options.overlap_cutoff and job.S and asked.method not in ("auto", "dense"):
                raise InputError(f"an overlap cut-off needs method dense, not {asked.method}")
        check_alike(job.comm, asked.options)
        return asked

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that are not the job's, as JSON."""
        return {
            "energies": self.energies.tolist(),
            "broadening": self.broadening,
            "accuracy": self.accuracy,
            "dos_method": self.method,
            "marked_mu": self.mu,
        }

    @classmethod
    def from_state(cls, stored: Stored, comm: MPI.Comm) -> DosJob:
        """Return the problem of a checkpoint."""
        keys = "energies", "broadening", "accuracy", "dos_method", "marked_mu"
        return cls.of(Job.from_state(stored, comm), *(stored.meta["options"][key] for key in keys))


def checked_arguments(
    energies: Any, broadening: Any, accuracy: Any, method: Any
) -> tuple[np.ndarray, float, float, str]:
    """Return these arguments of `parerg.dos`, with their defaults in place of None."""
    values, width = check_request(energies, broadening)
    accuracy, method = ACCURACY if accuracy is None else accuracy, method or "auto"
    if width < NARROWEST * abs(values).max():
        raise InputError(f"the broadening {width:g} is lost in the rounding of the energies")
    if not (isinstance(accuracy, Real) and FINEST_ACCURACY <= float(accuracy) < 1):
        raise InputError(
            f"the accuracy must be at least {FINEST_ACCURACY:g} and below 1, not {accuracy!r}"
        )
    if not (isinstance(method, str) and method in METHODS):
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    return values, width, float(accuracy), method


def compute_dos(asked: DosJob, supervision: Supervision) -> SpectralDensity:
    """Return the density of states. Collective; raises `Stopped` as `Supervision.run` does."""
    job, began = asked.job, time.perf_counter() - asked.job.seconds

    def work(monitor: Monitor) -> SpectralDensity:
        progress, outcome = _Run(asked).finish(monitor)
        seconds = job.comm.bcast(time.perf_counter() - began)
        return _assemble(asked, progress, job.comm.bcast(outcome), seconds)

    found, resumed = supervision.run(
        lambda: job.to_state(KIND, **asked.options),
        work,
        lambda found: to_state(found, job.comm),
        SpectralDensity.from_stored,
        job.comm,
    )
    return replace(found, resumed=resumed)


def to_state(dos: SpectralDensity, comm: MPI.Comm) -> State:
    """Return what the file of a density of states holds."""
    meta, arrays = dos.contents()
    return State(meta, {name: once(array, comm) for name, array in arrays.items()})


class _Run:
    """Chooses a method and the tolerance of its Gaussians, and runs it."""

    def __init__(self, asked: DosJob) -> None:
        job = asked.job
        self._comm, self._asked = job.comm, asked
        self._method = "dense" if job.options.overlap_cutoff and job.S else asked.method

    def finish(self, monitor: Monitor) -> tuple[Progress, Outcome]:
        """Continue from what the monitor has saved, until the accuracy is reached."""
        if monitor.partial:
            progress = Progress.read(monitor.partial, self._comm)
            self._prepare(progress.tolerance)
        else:
            self._prepare(SHAPE_SHARE * min(self._asked.accuracy, ACCURACY))
            progress = self._start(self._choice(None))
        while True:
            if progress.method == "chebyshev":
                self._sampling.one_round(progress, monitor)
                outcome = self._sampling.outcome(progress)
            else:
                outcome = self._exact[progress.method].finish(progress, monitor)
            if finer := self._finer_tolerance(progress, outcome):
                self._prepare(finer)
                progress = self._start(self._choice(None))
            elif not progress.panels or self._sampling.needed(progress) <= PANEL * progress.panels:
                return progress, outcome
            elif (method := self._choice(progress)) != "chebyshev":
                # Where the energies meet few states, the noise proves larger than was foreseen.
                progress = self._start(method)

    def _prepare(self, tolerance: float) -> None:
        asked = self._asked
        request = Request(asked.job, asked.energies, asked.broadening, asked.accuracy, tolerance)
        self._request, self._sampling = request, Sampling(request)
        self._exact: dict[str, Diagonalisation | Inversion] = {
            "dense": Diagonalisation(request),
            "poles": Inversion(request),
        }

    def _finer_tolerance(self, progress: Progress, outcome: Outcome) -> float | None:
        """Return the next tolerance, if the systematic error exceeds half of the allowed noise."""
        share = self._comm.bcast(outcome.bias[0].max() / peak(self._request, outcome.values[0]))
        excess = 2 * STANDARD_ERRORS * share / self._asked.accuracy
        if excess <= 1:
            return None
        if (
            progress.method == "dense"
            or progress.tolerance <= FINEST_TOLERANCE
            or math.isnan(excess)
        ):
            raise AccuracyError(
                f"rounding spoils the density of states at a broadening of "
                f"{self._asked.broadening:g} (by {share:.1e} of its peak): broaden it more, or ask "
                "for less accuracy"
            )
        return max(progress.tolerance / excess / 30, FINEST_TOLERANCE)

    def _choice(self, progress: Progress | None) -> str:
        """Return the method that needs the least time, where noise counts against sampling."""
        if self._method != "auto":
            return self._method
        seconds = {"dense": self._exact["dense"].seconds(math.inf)}
        seconds["chebyshev"] = INSTANT + WORTH * self._sampling.seconds(
            (seconds["dense"] - INSTANT) / WORTH, progress
        )
        seconds["poles"] = self._exact["poles"].seconds(min(seconds.values()))
        # A lower bound that merely equals another's time must not win.
        best = min(seconds, key=lambda name: seconds[name] * (1 + 1e-9 * (name != "dense")))
        return str(self._comm.bcast(best))

    def _start(self, method: str) -> Progress:
        if self._comm.rank == 0:
            _log.info("the density of states comes from method %s", method)
        return (self._sampling if method == "chebyshev" else self._exact[method]).start()


def _assemble(
    asked: DosJob, progress: Progress, outcome: Outcome, seconds: float
) -> SpectralDensity:
    job, values, errors = asked.job, outcome.values, np.hypot(outcome.bias, outcome.noise)
    options = {key: value for key, value in job.options.to_json().items() if key in _RECORDED}
    return SpectralDensity(
        energies=asked.energies,
        total=values[0].clip(0),
        error=errors[0],
        observables=dict(zip(job.observables, values[1:], strict=True)),
        observable_errors=dict(zip(job.observables, errors[1:], strict=True)),
        broadening=asked.broadening,
        mu=asked.mu,
        n=job.n,
        ranks=job.comm.size,
        method=progress.method,
        vectors=PANEL * progress.panels,
        resumed=False,
        seconds={"solve": seconds, "total": seconds},
        units=job.units,
        warnings=job.warnings,
        options=options | {"accuracy": asked.accuracy, "method": asked.method},
        provenance=job.comm.bcast(job.provenance),
    )

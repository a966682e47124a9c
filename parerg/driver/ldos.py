"""The local density of states of a job, summed over its channels and k-points."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from parerg.driver.job import Job
from parerg.driver.k_points import WholeMatrices, diagonalises, mesh_of, problem_at
from parerg.driver.supervise import Supervision
from parerg.errors import InputError
from parerg.io.checkpoint.identity import Identity
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.ldos import BATCH, by_inversion, from_eigenpairs
from parerg.methods.spectra.pencils import Pencils
from parerg.parallel.comm import collective_errors, joined, summed
from parerg.parallel.runtime import MPI

TASK = "local density of states"


@dataclass(frozen=True, eq=False)
class LocalDensityOfStates:
    """`values[i, j]` belongs to this rank's row i and to `energies[j]`, and `total[j]` is the sum
    over all rows. Both are in electrons per unit of energy.

    `residual` is the largest on the diagonal of (H - z S) G, or None after a diagonalisation.
    """

    energies: np.ndarray
    broadening: float
    total: np.ndarray
    residual: float | None
    values: np.ndarray = field(repr=False)
    comm: MPI.Comm = field(repr=False)

    def gather(self) -> np.ndarray:
        """All rows of `values`, on every rank. Collective."""
        return joined(self.comm, self.values)

    def summary(self) -> dict[str, Any]:
        """The object `ldos` of `parerg solve --json`."""
        return {
            "energies": self.energies.tolist(),
            "broadening": self.broadening,
            "total": self.total.tolist(),
            "residual": self.residual,
        }

    def arrays(self) -> dict[str, np.ndarray]:
        """This rank's pieces of the result file's arrays."""
        return {"ldos/energies": once(self.energies, self.comm), "ldos/values": self.values}


def check_request(energies: Any, broadening: Any) -> tuple[np.ndarray, float]:
    """The two as numbers. Raises `InputError`."""
    listed = list(energies) if isinstance(energies, Iterable) else [energies]
    if not (listed and all(isinstance(e, Real) and abs(float(e)) <= 1e100 for e in listed)):
        raise InputError(f"the energies must be one or more finite numbers, not {energies!r:.60}")
    if not (isinstance(broadening, Real) and 1e-100 <= float(broadening) <= 1e100):
        raise InputError(f"the broadening must be a positive number, not {broadening!r}")
    return np.array(listed, float), float(broadening)


def local_density(
    job: Job, energies: np.ndarray, broadening: float, supervision: Supervision
) -> LocalDensityOfStates:
    """Collective. Each set of energies saves in a folder of its own inside the checkpoint."""
    options = {"energies": energies.tolist(), "broadening": broadening}
    if supervision.checkpoint:
        name = f"ldos-{hashlib.sha256(repr(options).encode()).hexdigest()[:8]}"
        supervision = replace(supervision, checkpoint=Path(supervision.checkpoint, name))

    def problem() -> State:
        matrices = Identity.of(job.to_state(), job.comm)
        asked = matrices.options | options
        return State({"n": job.n, "matrices": matrices.fingerprint, "options": asked}, {})

    def work(monitor: Monitor) -> _Sum:
        empty = _Sum(np.zeros((job.H[0].local.shape[0], len(energies))))
        total = _Sum.read(monitor.partial, job) if monitor.partial else empty
        (_diagonalise if diagonalises(job) else _invert)(job, energies, broadening, total, monitor)
        return total

    found, _ = supervision.run(
        problem, work, _Sum.state, lambda stored: _Sum.read(stored, job), job.comm
    )
    total = summed(job.comm, found.values.sum(axis=0))
    return LocalDensityOfStates(energies, broadening, total, found.residual, found.values, job.comm)


@dataclass
class _Sum:
    """The sum so far: over the first `matrices`, and the first `energies` of the next.

    The matrices are counted k-point by k-point, and within each channel by channel.
    """

    values: np.ndarray
    matrices: int = 0
    energies: int = 0
    residual: float | None = None

    def state(self) -> State:
        meta = {"matrices": self.matrices, "energies": self.energies, "residual": self.residual}
        return State(meta, {"values": self.values})

    @classmethod
    def read(cls, stored: Stored, job: Job) -> _Sum:
        values = stored.read("values", *job.H[0].cuts[job.comm.rank : job.comm.rank + 2])
        return cls(values, *(stored.meta[key] for key in ("matrices", "energies", "residual")))


def _invert(job: Job, energies: np.ndarray, width: float, done: _Sum, monitor: Monitor) -> None:
    (points, shares), weights = mesh_of(job), job.weights
    count = len(points) * len(weights)

    def tick() -> None:
        monitor.tick(TASK, (done.matrices + done.energies / len(energies)) / count, done.state)

    pencils = Pencils(tick)
    while done.matrices < count:
        p, c = divmod(done.matrices, len(weights))
        pencil, budget = pencils.of(problem_at(job, points[p : p + 1], [c], [1.0]))
        while done.energies < len(energies):
            tick()
            batch = slice(done.energies, done.energies + BATCH)
            values, residual = by_inversion(pencil, budget, energies[batch], width)
            done.values[:, batch] += shares[p] * weights[c] * values
            done.energies, done.residual = batch.stop, max(done.residual or 0.0, residual)
        done.matrices, done.energies = done.matrices + 1, 0


def _diagonalise(
    job: Job, energies: np.ndarray, width: float, done: _Sum, monitor: Monitor
) -> None:
    (points, shares), weights, comm = mesh_of(job), job.weights, job.comm
    count, matrices = len(points) * len(weights), WholeMatrices(job)
    while done.matrices < count:
        monitor.tick(TASK, done.matrices / count, done.state)
        stop, own = min(done.matrices + matrices.per_round, count), np.zeros((job.n, len(energies)))
        with collective_errors(comm):
            for index in range(done.matrices + comm.rank, stop, comm.size):
                p, c = divmod(index, len(weights))
                pairs = matrices.eigenpairs(points[p], c)
                own += shares[p] * weights[c] * from_eigenpairs(*pairs, energies, width)
        done.values += summed(comm, own)[slice(*job.H[0].cuts[comm.rank : comm.rank + 2])]
        done.matrices = stop

"""The local density of states of a job, summed over its channels and k-points."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from parerg.driver.eigenstates import Eigenstates, Stack, dense_seconds
from parerg.driver.job import Job
from parerg.driver.options import LOOSEST
from parerg.driver.spectral import SparseMatrices, add_from_teams, full_states
from parerg.driver.supervise import Supervision
from parerg.greens.pencil import ERROR_OVER_RESIDUAL
from parerg.io.checkpoint.identity import Identity
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.ldos import (
    BATCH,
    allowed_residual,
    by_inversion,
    check_rounding,
)
from parerg.parallel.comm import joined, summed
from parerg.parallel.runtime import MPI
from parerg.reuse import Reuse

TASK = "local density of states"
ENERGIES_AT_ONCE = 64  # for which the Lorentzians of a stack of eigenstates are held


@dataclass(frozen=True, eq=False)
class LocalDensityOfStates:
    """The result of `parerg.ldos`, in electrons per unit of energy.

    `values[i, j]` belongs to this rank's row i and to `energies[j]`, and `total[j]` is the sum over
    all rows. `residual` is the largest on the diagonal of (z S - H) G, or None after a
    diagonalisation.
    """

    energies: np.ndarray
    broadening: float
    total: np.ndarray
    residual: float | None
    values: np.ndarray = field(repr=False)
    comm: MPI.Comm = field(repr=False)

    def gather(self) -> np.ndarray:
        """Return all rows of `values`, on every rank. Collective."""
        return joined(self.comm, self.values)

    def summary(self) -> dict[str, Any]:
        """Return the object `ldos` of `parerg solve --json`."""
        return {
            "energies": self.energies.tolist(),
            "broadening": self.broadening,
            "total": self.total.tolist(),
            "residual": self.residual,
        }

    def arrays(self) -> dict[str, np.ndarray]:
        """Return this rank's pieces of the result file's arrays."""
        return {"ldos/energies": once(self.energies, self.comm), "ldos/values": self.values}


def local_density(
    job: Job,
    energies: np.ndarray,
    broadening: float,
    supervision: Supervision,
    reuse: Reuse | None = None,
) -> LocalDensityOfStates:
    """Return it by diagonalisation or by selected inversion, whichever is faster. Collective.

    Each set of energies saves in a folder of its own inside the checkpoint. `reuse` may hold the
    analysis of an earlier call.
    """
    options = {"energies": energies.tolist(), "broadening": broadening}
    if supervision.checkpoint:
        name = f"ldos-{hashlib.sha256(repr(options).encode()).hexdigest()[:8]}"
        supervision = replace(supervision, checkpoint=Path(supervision.checkpoint, name))
    count, batches = len(full_states(job)), math.ceil(len(energies) / BATCH)

    def problem() -> State:
        matrices = Identity.of(job.to_state(), job.comm)
        meta = {"kind": "ldos", "n": job.n, "matrices": matrices.fingerprint}
        return State(meta | {"options": matrices.options | options}, {})

    def work(monitor: Monitor) -> _Sum:
        sparse = SparseMatrices(job, count * batches, reuse=reuse)
        total = _Sum.read(monitor.partial, job) if monitor.partial else None
        if total is None or not total.done.any():
            dense = _diagonalises(job, sparse, len(energies), broadening)
            values = np.zeros((job.H[0].local.shape[0], len(energies)))
            done = np.zeros(count * (1 if dense else batches), bool)
            total = _Sum(values, done, None if dense else 0.0, job.comm)
        if total.residual is None:
            del sparse
            _diagonalise(job, energies, broadening, total, monitor)
        else:
            _invert(sparse, energies, broadening, total, monitor)
        return total

    found, _ = supervision.run(
        problem, work, _Sum.state, lambda stored: _Sum.read(stored, job), job.comm
    )
    total = summed(job.comm, found.values.sum(axis=0))
    return LocalDensityOfStates(energies, broadening, total, found.residual, found.values, job.comm)


def _diagonalises(job: Job, sparse: SparseMatrices, energies: int, width: float) -> bool:
    options = job.options
    if options.method == "dense" or (options.overlap_cutoff and job.S):
        return True
    rounding = allowed_residual(min(options.tol, LOOSEST)) * width
    dense = math.inf if options.method == "poles" else dense_seconds(job, rounding)
    return dense < math.inf and dense <= sparse.inversion_seconds(energies, dense)


@dataclass
class _Sum:
    """The sum over the tasks that are `done`.

    A diagonalisation has a task for each matrix, and no `residual`. Selected inversion has a task
    for each batch of energies of each matrix.
    """

    values: np.ndarray
    done: np.ndarray
    residual: float | None
    comm: MPI.Comm

    def state(self) -> State:
        arrays = {"values": self.values, "done": once(self.done.view(np.uint8), self.comm)}
        return State({"residual": self.residual}, arrays)

    @classmethod
    def read(cls, stored: Stored, job: Job) -> _Sum:
        meta, comm = stored.meta, job.comm
        values = stored.read("values", *job.H[0].cuts[comm.rank : comm.rank + 2])
        if "matrices" not in meta:
            return cls(values, stored.read("done").astype(bool), meta["residual"], comm)
        # The first format counted the finished matrices, and the finished energies of the next.
        batches = 1 if meta["residual"] is None else math.ceil(values.shape[1] / BATCH)
        finished = meta["matrices"] * batches + meta["energies"] // BATCH
        done = np.arange(len(full_states(job)) * batches) < finished
        return cls(values, done, meta["residual"], comm)


def _invert(
    sparse: SparseMatrices, energies: np.ndarray, width: float, total: _Sum, monitor: Monitor
) -> None:
    weights, batches = full_states(sparse.tasks.job), math.ceil(len(energies) / BATCH)

    def part(task: int) -> slice:
        return slice(task % batches * BATCH, (task % batches + 1) * BATCH)

    def work(task: int) -> tuple[np.ndarray, float]:
        pencil = sparse.pencil(task // batches)
        values, residual = by_inversion(pencil, energies[part(task)], width, sparse.tasks.tol)
        return weights[task // batches] * values, residual

    def collect(results: dict[int, tuple[np.ndarray, float]], finished: dict[int, int]) -> None:
        values = {task: found[0] for task, found in results.items()}
        add_from_teams(sparse.teams, values, finished, lambda task: total.values[:, part(task)])
        residuals = sparse.teams.collected({task: found[1] for task, found in results.items()})
        total.residual = max(total.residual or 0.0, *residuals.values())

    sparse.tasks.run(TASK, total.done, work, collect, total.state, monitor)


def _diagonalise(
    job: Job, energies: np.ndarray, width: float, total: _Sum, monitor: Monitor
) -> None:
    states = Eigenstates(job)
    allowed = allowed_residual(states.tasks.tol) * ERROR_OVER_RESIDUAL

    def work(stack: Stack) -> np.ndarray:
        shares = stack.shares(states.tasks.S) * stack.weights[:, None, :]
        values = np.empty((job.n, len(energies)))
        for first in range(0, len(energies), ENERGIES_AT_ONCE):
            part = slice(first, first + ENERGIES_AT_ONCE)
            distances = np.hypot(stack.energies[..., None] - energies[part], width)
            # A Lorentzian changes by its own value over the distance from its centre.
            check_rounding((stack.noise[..., None] / distances).max(), allowed, width)
            lorentzians = width / np.pi / distances**2
            values[:, part] = np.tensordot(shares, lorentzians, ([0, 2], [0, 1]))
        return values

    def collect(results: dict[int, np.ndarray], _finished: dict[int, int]) -> None:
        own = sum(results.values(), np.zeros((job.n, len(energies))))
        first, last = job.H[0].cuts[job.comm.rank : job.comm.rank + 2]
        total.values += summed(job.comm, own)[first:last]

    states.run(TASK, total.done, work, collect, total.state, monitor)

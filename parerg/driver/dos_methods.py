"""What the methods for a density of states share, and the two of them that have no noise.

All give curves: an array with a row for the total, one for each observable, and a column for each
energy. They add their results to a `Progress`, from which any of them can continue.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parerg.driver.eigenstates import Eigenstates, Stack, dense_seconds
from parerg.driver.job import Job
from parerg.driver.spectral import SparseMatrices, full_states
from parerg.greens.entries import on_pattern
from parerg.linalg.patterns import values_at
from parerg.linalg.rows import Rows
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.ldos import BATCH, allowed_residual, check_rounding
from parerg.numerics.gaussians import Contour, broadened, gaussian
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI
from parerg.parallel.teams import Teams
from parerg.reuse import Reuse

TASK = "density of states"
STANDARD_ERRORS = 2.5  # fit into the accuracy, so that it holds 99 times in 100
# The contour gets this share of the series' tolerance, since distant states add to its error too.
CONTOUR_SHARE = 1e-2
FAR = 9  # standard deviations, at which a Gaussian has fallen below the rounding of its peak

Terms = list[tuple[str, Any, np.ndarray]]  # to be added: each to a named array, at an index


class Outcome(NamedTuple):
    """The curves, a bound on their systematic error, and the standard error of their noise."""

    values: np.ndarray
    bias: np.ndarray
    noise: np.ndarray | float = 0.0


@dataclass
class Progress:
    """What a `method` has summed in its `arrays`, over the tasks that are `done`.

    Each state's Gaussian is right to `tolerance` times its height. Random vectors come in rounds,
    of which the finished ones had `panels`. All ranks hold the same.
    """

    method: str
    tolerance: float
    comm: MPI.Comm
    done: np.ndarray
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    panels: int = 0

    def state(self) -> State:
        """Return all of it, for a checkpoint."""
        arrays = self.arrays | {"done": self.done.view(np.uint8)}
        meta = {"method": self.method, "tolerance": self.tolerance, "panels": self.panels}
        meta["sums"] = list(self.arrays)
        return State(meta, {name: once(array, self.comm) for name, array in arrays.items()})

    @classmethod
    def read(cls, stored: Stored, comm: MPI.Comm) -> Progress:
        """Return the inverse of `state`."""
        meta = stored.meta
        arrays = {name: stored.read(name) for name in meta["sums"]}
        done = stored.read("done").astype(bool)
        return cls(meta["method"], meta["tolerance"], comm, done, arrays, meta["panels"])

    def collector(self, teams: Teams) -> Callable[[dict[int, Terms], dict[int, int]], None]:
        """Return the `collect` of `Tasks.run`, for tasks that return `Terms`."""

        def collect(results: dict[int, Terms], _finished: dict[int, int]) -> None:
            for _, terms in sorted(teams.collected(results).items()):
                for name, index, values in terms:
                    self.arrays[name][index] += values

        return collect


class Request:
    """What the methods share: the job, its energies, and its matrices. It is made collectively."""

    def __init__(
        self, job: Job, energies: np.ndarray, width: float, accuracy: float, tolerance: float
    ) -> None:
        self.job, self.energies, self.width, self.accuracy = job, energies, width, accuracy
        self.tolerance, self.weights = tolerance, full_states(job)
        self.observables = list(job.observables.values())
        if job.mesh and job.mesh.halved:  # The imaginary part cancels between k and -k.
            self.observables = [list(map(_real_part, own)) for own in self.observables]
        self.shape = 1 + len(self.observables), len(energies)
        self.reuse = Reuse()


class Diagonalisation:
    """A Gaussian for each eigenvalue. Its error is that of the eigenvalues' rounding."""

    def __init__(self, request: Request) -> None:
        self._request = request

    def seconds(self, _to_beat: float) -> float:
        """Predict the time. It is infinite if rounding would spoil the Gaussians."""
        request = self._request
        return dense_seconds(request.job, request.tolerance * request.width)

    def start(self) -> Progress:
        """Return the progress before the first task."""
        request = self._request
        arrays = {"values": np.zeros(request.shape), "errors": np.zeros(request.shape)}
        return Progress(
            "dense",
            request.tolerance,
            request.job.comm,
            np.zeros(len(request.weights), bool),
            arrays,
        )

    def finish(self, progress: Progress, monitor: Monitor) -> Outcome:
        """Do the remaining tasks, and return the curves."""
        request, states = self._request, Eigenstates(self._request.job)
        observables = [list(map(states.tasks.copied, own)) for own in request.observables]
        energies, width = request.energies, request.width

        def work(stack: Stack) -> Terms:
            expected = [np.ones_like(stack.weights)]
            expected += [stack.shares(own).sum(axis=1) for own in observables]
            order = stack.energies.argsort(axis=None)
            weights = (stack.weights * expected).reshape(len(expected), -1)[:, order]
            centres, shifts = stack.energies.ravel()[order], stack.noise.ravel()[order] / width
            # The slope of a Gaussian stays below 2 / width times the Gaussian of twice that width.
            errors = 2 * broadened(centres, abs(weights) * shifts, energies, 2 * width)
            # That bound fails for a state which may have moved by more than its width.
            away = abs(centres - centres.clip(energies.min(), energies.max())) / width
            if (lost := (shifts > 1) & (away < FAR * shifts)).any():
                errors += shifts[lost].max() * peak(request, errors[0])
            values = broadened(centres, weights, energies, width)
            return [("values", ..., values), ("errors", ..., errors)]

        collect = progress.collector(states.tasks.teams)
        states.run(TASK, progress.done, work, collect, progress.state, monitor)
        return Outcome(progress.arrays["values"], progress.arrays["errors"])


class Inversion:
    """Cauchy's integral of Tr(A G(z)), with a selected inversion at each point of the contour."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._contour = Contour.around(
            request.energies, request.width, CONTOUR_SHARE * request.tolerance
        )
        self._batches = math.ceil(len(self._contour.z) / BATCH)
        tasks = len(request.weights) * self._batches
        self._sparse = SparseMatrices(request.job, tasks, request.observables, request.reuse)

    def seconds(self, to_beat: float) -> float:
        """Predict the time, or give a lower bound if that is no less than `to_beat`."""
        return self._sparse.inversion_seconds(len(self._contour.z), to_beat)

    def start(self) -> Progress:
        """Return the progress before the first task."""
        request = self._request
        traces = np.zeros((request.shape[0], len(self._contour.z)), complex)
        done = np.zeros(len(request.weights) * self._batches, bool)
        arrays = {"traces": traces, "rounding": np.zeros(traces.shape)}
        return Progress("poles", request.tolerance, request.job.comm, done, arrays)

    def finish(self, progress: Progress, monitor: Monitor) -> Outcome:
        """Do the remaining tasks, and return the curves."""
        request, sparse, contour = self._request, self._sparse, self._contour
        allowed = allowed_residual(sparse.tasks.tol)

        def work(task: int) -> Terms:
            matrix, batch = divmod(task, self._batches)
            part, pencil = slice(batch * BATCH, (batch + 1) * BATCH), sparse.pencil(matrix)
            wanted = min(allowed, request.tolerance) * min(
                request.width / pencil.scale.half_width, 1
            )
            G, residuals, _ = on_pattern(pencil, contour.z[part], wanted)
            check_rounding(residuals.max(), allowed, request.width)
            places = pencil.pattern.with_values(np.arange(G.shape[1]))
            traces = [G @ pencil.S.conj()]
            for A in sparse.observables(matrix):
                traces.append(G[:, values_at(places, A)] @ A.local.data.conj())
            total = request.weights[matrix] * summed(pencil.comm, np.array(traces))
            at = slice(None), part
            return [("traces", at, total), ("rounding", at, abs(total) * residuals)]

        collect = progress.collector(sparse.teams)
        sparse.tasks.run(TASK, progress.done, work, collect, progress.state, monitor)
        traces, rounding = progress.arrays["traces"], progress.arrays["rounding"]
        # An observable's terms may cancel at one energy, while their errors do not.
        sizes = (abs(traces) / abs(traces[0])).max(axis=1, keepdims=True) * abs(traces[0])
        return Outcome(contour.summed(traces), contour.error(sizes + rounding / contour.tolerance))


def peak(request: Request, total: np.ndarray) -> float:
    """Return the height to which the accuracy refers: the total's, or in a gap one state's."""
    return float(max(total.max(), request.weights.max() * gaussian(np.zeros(1), request.width)[0]))


def _real_part(A: Rows) -> Rows:
    return A.with_values(np.ascontiguousarray(A.local.data.real))

"""The three ways to a density of states, each with its cost and its tasks.

All give curves: an array with a row for the total, one for each observable, and a column for each
energy. They add their results to a `Progress`, from which any of them can continue.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parerg.driver.eigenstates import Eigenstates, Stack, dense_seconds
from parerg.driver.job import Job
from parerg.driver.spectral import SparseMatrices, full_states
from parerg.greens.entries import on_pattern
from parerg.greens.overlap import factorised_overlap
from parerg.linalg.patterns import values_at
from parerg.linalg.rows import Rows
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.ldos import BATCH, allowed_residual, check_rounding
from parerg.methods.spectra.series import HIGHEST_ORDER, PANEL, Series, orbitals_of
from parerg.numerics.gaussians import Contour, broadened, gaussian
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI
from parerg.parallel.teams import Teams
from parerg.reuse import Reuse

TASK = "density of states"
STANDARD_ERRORS = 2.5  # fit into the accuracy, so that it holds 99 times in 100
# The contour gets this share of the series' tolerance, since distant states add to its error too.
CONTOUR_SHARE = 1e-2
# Observables on so few orbitals in all are summed exactly. Random vectors would leave them noisy.
MOST_EXACT = 4 * PANEL
# With fewer rows, a rank waits longer for its neighbours than a step takes. So teams of ranks take
# different k-points and channels.
ROWS_PER_RANK = 20_000
MOST_PANELS = 16  # in one round, after which the noise is measured
# The noise of few vectors overestimates how many are needed, so a round goes only this far.
CAUTION = 0.6
# Seconds of a step on one real panel: for each row, for each entry of H, for each row of a further
# dot product, and for each entry of the factor of S. Then those of any step, and of a solve.
PER_ROW, PER_ENTRY, PER_DOT, PER_FACTOR = 7e-9, 8e-10, 3e-9, 8e-9
PER_STEP, PER_SOLVE_ROW, PER_SOLVE = 3e-5, 4e-7, 3e-4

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
        """Predict the time."""
        return dense_seconds(self._request.job)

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


class Sampling:
    """Chebyshev moments on rounds of random vectors, until their noise meets the accuracy.

    One sample is the sum over all k-points and channels, each with a vector of its own. The arrays
    hold the `sum` and the `squares` of the finished rounds' samples, and this round's `samples`.
    The first round also sums the `exact` curves of the observables that lie on few orbitals.
    """

    def __init__(self, request: Request) -> None:
        self._request, self._last = request, list[tuple[int, Series]]()
        self._orbitals, self._exact = np.zeros(0, np.int64), list[int]()
        for index, own in enumerate(request.observables):
            found = [orbitals_of(A, MOST_EXACT) for A in own]
            if all(orbitals is not None for orbitals in found):
                orbitals = np.unique(np.concatenate([self._orbitals, *found]))
                if len(orbitals) <= MOST_EXACT:
                    self._orbitals, self._exact = orbitals, [*self._exact, index]
        self._sampled = [k for k in range(len(request.observables)) if k not in self._exact]
        self._exact_panels = math.ceil(len(self._orbitals) / PANEL)
        job, matrices = request.job, len(request.weights)
        if not (job.S or job.options.teams):  # With an overlap, its factor decides the teams.
            teams = int(np.clip(job.comm.size * ROWS_PER_RANK // job.n, 1, matrices))
            job = replace(job, options=replace(job.options, teams=teams))
        tasks = max(matrices, job.options.teams or 1)
        self._sparse = SparseMatrices(job, tasks, request.observables, request.reuse, bool(job.S))

    def seconds(self, to_beat: float, progress: Progress | None = None) -> float:
        """Predict the time that is left. If it must exceed `to_beat`, that is returned."""
        request, job = self._request, self._request.job
        if len(request.weights) * PER_STEP * 100 >= to_beat:  # Lanczos' run alone takes so long.
            return to_beat
        order, radius, step = self._first_look
        if order > HIGHEST_ORDER:
            return math.inf
        if progress:
            panels = math.ceil(self.needed(progress) / PANEL) - progress.panels
        else:
            # A state's Gaussian f gives a vector the variance 2 integral f^2 dE.
            density = job.n / (2 * radius) / np.sum((request.weights / request.weights.sum()) ** 2)
            variance = 1 / (math.sqrt(math.pi) * request.width * density)
            panels = math.ceil(variance * (STANDARD_ERRORS / request.accuracy) ** 2 / PANEL)
        steps = panels * order / (1 if self._sampled else 2)
        steps += 0 if progress else self._exact_panels * order
        return len(request.weights) * steps * step / self._sparse.teams.count

    @cached_property
    def _first_look(self) -> tuple[int, float, float]:
        """The order, the half width of the spectrum and the seconds of a step, for one matrix."""
        sparse = self._sparse
        with sparse.teams.apart(lambda: None):
            series = self._series(sparse.count - 1)
            H, S = sparse.tasks.at(*sparse.place(sparse.count - 1))
            work = H.n * (PER_ROW + PER_DOT * len(self._sampled))
            work += PER_ENTRY * H.comm.allreduce(H.local.nnz) * (2 if S else 1)
            if S:
                entries = sparse.pencil(sparse.count - 1).orders.plain.work.entries
                work += PER_FACTOR * entries + PER_SOLVE_ROW * H.n
        work *= 3 if H.local.dtype.kind == "c" else 1
        step = work / H.comm.size + (PER_SOLVE if S else PER_STEP)
        return self._request.job.comm.bcast((series.order, series.radius, step))

    def start(self) -> Progress:
        """Return the progress before the first round."""
        request = self._request
        arrays = {name: np.zeros(request.shape) for name in ("sum", "squares", "bias")}
        arrays |= {name: np.zeros(request.shape) for name in ("exact", "exact_bias")}
        return Progress("chebyshev", request.tolerance, request.job.comm, np.zeros(0, bool), arrays)

    def needed(self, progress: Progress) -> float:
        """Return the number of vectors that the accuracy asks for, by the noise seen so far."""
        values, spread = self._mean_and_spread(progress)
        allowed = self._request.accuracy * peak(self._request, values[0]) / STANDARD_ERRORS
        return float(progress.comm.bcast((spread[0].max() / allowed) ** 2))

    def outcome(self, progress: Progress) -> Outcome:
        """Return the curves of the finished rounds."""
        (values, spread), arrays = self._mean_and_spread(progress), progress.arrays
        bias = arrays["bias"] / progress.panels + arrays["exact_bias"]
        return Outcome(values + arrays["exact"], bias, spread / math.sqrt(PANEL * progress.panels))

    def one_round(self, progress: Progress, monitor: Monitor) -> None:
        """Begin a round unless one is under way, and finish it."""
        request, sparse, arrays = self._request, self._sparse, progress.arrays
        exact = 0 if progress.panels else self._exact_panels
        needed = math.ceil(self.needed(progress) / PANEL) if progress.panels else 1
        if "samples" not in arrays:
            busy = math.ceil(sparse.teams.count / sparse.count)
            panels = max(min(int(CAUTION * needed) - progress.panels, MOST_PANELS), busy)
            arrays["samples"] = np.zeros((panels, request.shape[0], PANEL, request.shape[1]))
            progress.done = np.zeros(sparse.count * (exact + panels), bool)
        each, first = len(progress.done) // sparse.count, PANEL * progress.panels
        watcher = _WithinTask(monitor, progress)

        def tick(fraction: float) -> None:
            watcher.fraction = fraction
            sparse.teams.meet_if_due()

        def work(task: int) -> Terms:
            matrix, panel = task // each, task % each - exact
            terms = (self._exactly if panel < 0 else self._randomly)(matrix, panel, progress, tick)
            watcher.fraction = 0.0
            return [(name, at, request.weights[matrix] * values) for name, at, values in terms]

        title = f"random vectors {first + 1} to {first + PANEL * (each - exact)}"
        title += f" of about {PANEL * needed}" if progress.panels else ""
        collect = progress.collector(sparse.teams)
        sparse.tasks.run(title, progress.done, work, collect, progress.state, watcher)
        samples = arrays.pop("samples")
        arrays["sum"] += samples.sum(axis=(0, 2))
        arrays["squares"] += (samples**2).sum(axis=(0, 2))
        progress.panels += len(samples)

    def _randomly(
        self, matrix: int, panel: int, progress: Progress, tick: Callable[[float], None]
    ) -> Terms:
        seed = (progress.panels + panel) * len(self._request.weights) + matrix
        observables, rows = self._observables(matrix, self._sampled)
        found = self._series(matrix).sampled(observables, seed, self._request.energies, tick)
        return [("samples", (panel, [0, *rows]), found.values), ("bias", [0, *rows], found.bias)]

    def _exactly(
        self, matrix: int, panel: int, _progress: Progress, tick: Callable[[float], None]
    ) -> Terms:
        part = slice((-1 - panel) * PANEL, -panel * PANEL)
        observables, rows = self._observables(matrix, self._exact)
        energies = self._request.energies
        found = self._series(matrix).exact(observables, self._orbitals, part, energies, tick)
        return [("exact", rows, found.values), ("exact_bias", rows, found.bias)]

    def _observables(self, matrix: int, chosen: Iterable[int]) -> tuple[list[Rows], list[int]]:
        """Return some observables of a matrix, and the rows of their curves."""
        every = self._sparse.observables(matrix)
        return [every[k] for k in chosen], [1 + k for k in chosen]

    def _series(self, matrix: int) -> Series:
        """Return a matrix's series. The last one is kept."""
        if not self._last or self._last[0][0] != matrix:
            request, sparse = self._request, self._sparse
            self._last.clear()
            H, S = sparse.tasks.at(*sparse.place(matrix))
            inverse = factorised_overlap(sparse.pencil(matrix), sparse.tasks.tol) if S else None
            self._last.append((matrix, Series(H, S, inverse, request.width, request.tolerance)))
        return self._last[0][1]

    @staticmethod
    def _mean_and_spread(progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        count = PANEL * progress.panels
        mean = progress.arrays["sum"] / count
        variance = (progress.arrays["squares"] - count * mean**2).clip(0) / (count - 1)
        return mean, np.sqrt(variance)


def peak(request: Request, total: np.ndarray) -> float:
    """Return the height to which the accuracy refers: the total's, or in a gap one state's."""
    return float(max(total.max(), request.weights.max() * gaussian(np.zeros(1), request.width)[0]))


class _WithinTask(Monitor):
    """Adds the `fraction` of the task in hand, which may take minutes, to what a monitor hears."""

    def __init__(self, inner: Monitor, progress: Progress) -> None:
        self._inner, self._progress, self.fraction = inner, progress, 0.0

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        more = self._progress.comm.bcast(self.fraction) / len(self._progress.done)
        self._inner.tick(task, min(fraction + more, 1.0), state)


def _real_part(A: Rows) -> Rows:
    return A.with_values(np.ascontiguousarray(A.local.data.real))

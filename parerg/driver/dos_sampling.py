"""The density of states from random vectors: their rounds, their noise and their cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from parerg.driver.dos_methods import STANDARD_ERRORS, Outcome, Progress, Request, Terms, peak
from parerg.driver.spectral import SparseMatrices
from parerg.greens.overlap import factorised_overlap
from parerg.linalg.rows import Rows
from parerg.methods.contract import Monitor, State
from parerg.methods.spectra.series import HIGHEST_ORDER, PANEL, Series, orbitals_of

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


class _WithinTask(Monitor):
    """Adds the `fraction` of the task in hand, which may take minutes, to what a monitor hears."""

    def __init__(self, inner: Monitor, progress: Progress) -> None:
        self._inner, self._progress, self.fraction = inner, progress, 0.0

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        more = self._progress.comm.bcast(self.fraction) / len(self._progress.done)
        self._inner.tick(task, min(fraction + more, 1.0), state)

"""G(z) = (H - z S)^-1 for a batch of energies: counts of levels, selected entries, and solves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.share import Stage
from parerg.parallel.allocation import room
from parerg.parallel.comm import exchange_in_place, summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI, PETSc

FLOPS = 8  # in one complex multiplication and addition
CACHE_LINE = 64


@dataclass(frozen=True)
class Inertia:
    """For each energy: the pivots with a negative real part, and ln det(H - z S).

    On the real axis `negative` counts the levels below z (Sylvester's law). It is exact for a
    matrix that differs from H by about the rounding of `growth`, the largest term subtracted.
    """

    negative: np.ndarray
    growth: np.ndarray
    log_det: np.ndarray


@dataclass(frozen=True)
class Selected:
    """The weighted `sums` of G on the pattern, and for each energy Tr(G S) and ln det(H - z S).

    The diagonal of (H - z S) G should be 1, and needs G on the pattern only. Its residuals r_i
    show the digits that were lost: `residual_sum` is |sum r_i|, `residual_norm` is
    sqrt(sum |r_i|^2), and `residual_max` the largest |r_i|.
    """

    sums: list[np.ndarray]
    trace: np.ndarray
    log_det: np.ndarray
    residual_sum: np.ndarray
    residual_norm: np.ndarray
    residual_max: np.ndarray


class Workspace:
    """Memory that one elimination after another uses, so that its pages are touched only once."""

    def __init__(self) -> None:
        self._arrays: dict[object, np.ndarray] = {}
        self.uses = 0  # A factor is intact for as long as this stays the same.

    def take(self, name: object, size: int) -> np.ndarray:
        """At least `size` bytes that start on a cache line, as complex numbers."""
        if name not in self._arrays or self._arrays[name].nbytes < size:
            self._arrays.pop(name, None)
            memory = room(size + CACHE_LINE, np.uint8)
            self._arrays[name] = memory[-memory.ctypes.data % CACHE_LINE :][:size].view(complex)
        return self._arrays[name][: size // 16]

    def clear(self) -> None:
        """Give all memory back."""
        self._arrays.clear()
        self.uses += 1


class Resolvent:
    """The resolvent of H and S, given as their values on the analysis' pattern. All is collective.

    A batch holds up to `LANES` energies, on or above the real axis.
    """

    def __init__(
        self, analysis: Analysis, H: np.ndarray, S: np.ndarray, workspace: Workspace, pulse: Pulse
    ) -> None:
        self.analysis, self.workspace, self.pulse = analysis, workspace, pulse
        self.share, self.layout, self.comm = analysis.share, analysis.layout, analysis.comm
        self.dtype = np.dtype(float if analysis.sides == 1 else complex)
        self._H, self._S = (analysis.sources(A).astype(self.dtype, copy=False) for A in (H, S))
        self.kernels = native.fastest()

    def inertia(self, z: np.ndarray, logarithms: bool = False) -> Inertia:
        """Eliminate only."""
        return self._eliminate(self.batch(z, logarithms), len(z), *self.kernels)

    def factorise(self, batch: native.Batch, kernel: str) -> Inertia:
        """Eliminate all fronts for one energy with a kernel for large ones, and keep the factor."""
        return self._eliminate(batch, 1, kernel, kernel, keep=True)

    def count(self, z: np.ndarray) -> Inertia:
        """`inertia` just above the real axis, where Im z only keeps a pivot from being exactly 0.

        A real H does without it, in real arithmetic, unless that meets such a pivot.
        """
        if self.analysis.sides == 1:
            real = self.kernels.small_real, self.kernels.large_real
            found = self._eliminate(self.batch(z), len(z), *real)
            if np.isfinite(found.growth).all():
                return found
        return self.inertia(z)

    def _eliminate(
        self, batch: native.Batch, count: int, small: str, large: str, keep: bool = False
    ) -> Inertia:
        forest = self.small_factor() if keep else self.forest("small", self.share.small, 0, False)
        self._run(batch, "Small", [(f"{small}_up", forest)])
        for lanes in self._waves(count):
            self._up(batch, f"{large}_up", lanes, keep)
        negative, log_det = (summed(self.comm, batch.view(x)) for x in ("negative", "log_det"))
        growth = batch.view("growth").copy()
        self.comm.Allreduce(MPI.IN_PLACE, growth, op=MPI.MAX)
        used = slice(count)
        return Inertia(negative[used], np.sqrt(growth[used]), log_det.view(complex)[used])

    def select(self, z: np.ndarray, weights: np.ndarray, logarithms: bool = False) -> Selected:
        """For each row of `weights`, the Hermitian part of sum_j weights[j] G(z_j)."""
        if len(weights) > native.MOST_FUNCTIONS:
            raise ValueError(f"a sweep forms at most {native.MOST_FUNCTIONS} sums")
        batch = self.batch(z, logarithms)
        sums = np.zeros((len(weights), len(self._H)), self.dtype)
        batch.functions, batch.entries = sums.shape
        batch.weights = np.pad(weights.astype(complex), ((0, 0), (0, LANES - len(z))))
        batch.sums = sums
        found = self._invert(batch, len(z))
        return Selected(list(map(self.analysis.hermitian, sums)), *found)

    def inverse(self, z: np.ndarray, sigma: np.ndarray | None = None) -> Selected:
        """Return, as `sums[j]`, all of (H + sigma[j] - z[j] S)^-1 on the pattern.

        `sigma[j]` has the values of a self-energy on the pattern. It need not be Hermitian, nor
        symmetric unless the analysis has one side. `log_det` is not computed.
        """
        batch = self.batch(z, sigma=sigma)
        batch.G = G = np.zeros((len(self._H), self.analysis.sides, LANES), complex)
        found = self._invert(batch, len(z))
        return Selected(list(self.analysis.on_pattern(G[..., : len(z)]).T.copy()), *found)

    def _invert(self, batch: native.Batch, count: int) -> list[np.ndarray]:
        """Sweep up and down. Return the fields of `Selected` that follow its sums."""
        batch.diagonal = diagonal = self.memory("diagonal")
        diagonal.fill(0)
        up, down = (f"{self.kernels.small}_{way}" for way in ("up", "down"))
        *others, last = self.layout.groups
        dropped = self.forest("small", self.share.small[: -len(last)], 0, keep=False)
        kept = self.forest("small", last, 0)
        self._run(batch, "Small", [(up, dropped), (up, kept)])
        for lanes in self._waves(count):
            self._up(batch, f"{self.kernels.large}_up", lanes, keep=True)
            self._down(batch, f"{self.kernels.large}_down", lanes)
        calls = [(down, kept)]
        for group in others:
            again = self.forest("small", group, 0, again=True)
            calls += [(up, again), (down, again)]
        self._run(batch, "Small", calls)

        trace, log_det = (summed(self.comm, batch.view(x)) for x in ("trace", "log_det"))
        found = trace.view(complex), log_det.view(complex), *self._residuals(diagonal)
        return [x[:count] for x in found]

    def batch(
        self, z: np.ndarray, logarithms: bool = False, sigma: np.ndarray | None = None
    ) -> native.Batch:
        """Return the kernels' structure for a new elimination. Spare lanes repeat the last z."""
        if not 0 < len(z) <= LANES:
            raise ValueError(f"a batch has 1 to {LANES} energies")
        self.workspace.uses += 1
        batch = native.Batch(
            sides=self.analysis.sides,
            H=self._H,
            S=self._S,
            logarithms=logarithms,
            stack=self.memory("stack"),
            blocks=self.memory("blocks"),
            packing=self.memory("packing"),
            blas=native.COMPLEX_BLAS,
            real=native.REAL_BLAS,
            progress=self.pulse.callback(),
        )
        energies = batch.view("z").view(complex)
        energies[: len(z)], energies[len(z) :] = z, z[-1]
        if sigma is not None:
            batch.sigma = self._in_lanes(np.asarray(sigma, complex), len(z))
        return batch

    def _in_lanes(self, sigma: np.ndarray, count: int) -> np.ndarray:
        """Return a self-energy for each of `count` energies as the kernels read it."""
        if sigma.shape != (count, self.analysis.pattern.local.nnz):
            raise ValueError("sigma needs one value for each energy and each entry of the pattern")
        both, sides = self.analysis.at_entries(sigma.T), self.analysis.sides
        if sides == 1 and self.comm.allreduce(not np.array_equal(both[:, 0], both[:, 1])):
            raise ValueError("a sigma that is not symmetric needs an analysis with two sides")
        return np.take(both[:, :sides], np.arange(LANES), axis=2, mode="clip")

    def memory(self, name: object) -> np.ndarray:
        """One of the layout's arrays."""
        return self.workspace.take(name, self.layout.needs[name])

    def forest(
        self, name: object, fronts: np.ndarray, lane: int, keep: bool = True, again: bool = False
    ) -> native.Sweep:
        """The kernels' structure for the `fronts` whose factor is the array `name`."""
        factor = self.memory(name if keep else "small")
        return native.Sweep(len(fronts), fronts, lane, keep, again, factor)

    def small_factor(self) -> native.Sweep:
        """All small fronts, with room for the factor of one energy."""
        factor = self.workspace.take("small", self.layout.needs_to_solve["small"])
        return native.Sweep(len(self.share.small), self.share.small, 0, True, False, factor)

    def _waves(self, count: int) -> Iterator[range]:
        wave = self.share.wave
        return (range(first, min(first + wave, count)) for first in range(0, count, wave))

    def _run(
        self, batch: native.Batch, event: str, calls: Iterable[tuple[str, native.Sweep]]
    ) -> None:
        """Call kernels for this rank's forests, and wait for the other ranks."""
        with self.pulse.work(), phase(event):
            for kernel, forest in calls:
                native.call(kernel, self.layout.fronts, forest, batch)
            PETSc.Log.logFlops(FLOPS * batch.work)
            batch.work = 0

    def _large(self, batch: native.Batch, kernel: str, lanes: range, keep: bool) -> None:
        fronts = self.share.large
        forests = [self.forest(("large", w), fronts, lane, keep) for w, lane in enumerate(lanes)]
        self._run(batch, "Large", [(kernel, forest) for forest in forests])

    def _top(
        self, batch: native.Batch, kernel: str, stage: Stage, lanes: range, keep: bool
    ) -> None:
        forests = [
            self.forest(("top", front, w), np.array([front], np.int32), lanes[w], keep)
            for front, w in stage.tasks
            if w < len(lanes)
        ]
        self._run(batch, "Large", [(kernel, forest) for forest in forests])

    def _up(self, batch: native.Batch, kernel: str, lanes: range, keep: bool) -> None:
        self._large(batch, kernel, lanes, keep)
        for stage in self.share.stages:
            blocks = (self._blocks(moves, lanes) for moves in (stage.sends, stage.receives))
            exchange_in_place(self.comm, *blocks)
            self._top(batch, kernel, stage, lanes, keep)

    def _down(self, batch: native.Batch, kernel: str, lanes: range) -> None:
        for stage in reversed(self.share.stages):
            self._top(batch, kernel, stage, lanes, keep=True)
            blocks = (self._blocks(moves, lanes) for moves in (stage.receives, stage.sends))
            exchange_in_place(self.comm, *blocks)
        self._large(batch, kernel, lanes, keep=True)

    def _blocks(
        self, moves: list[tuple[int, int, int]], lanes: range
    ) -> list[tuple[int, np.ndarray]]:
        """The other rank and the memory of each boundary block that travels in this wave."""
        found = []
        for rank, front, w in moves:
            if w < len(lanes):
                size = self.layout.block_size[front]
                start = self.layout.block[front] + lanes[w] % self.share.copies[front] * size
                found.append((rank, self.memory("blocks")[start : start + size]))
        return found

    def _residuals(self, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row of the top has terms on many ranks, and counts on rank 0."""
        rows, top = self.share.own_rows, diagonal[LANES * self.share.own_rows :]
        if self.share.stages:
            top[:] = summed(self.comm, top)
            rows += len(top) // LANES * (self.comm.rank == 0)
        own = np.empty((4, LANES))
        native.call("residuals", diagonal, rows, own)
        found = np.array(self.comm.allgather(own))
        real, imaginary, squares = found[:, :3].sum(axis=0)
        return np.hypot(real, imaginary), np.sqrt(squares), np.sqrt(found[:, 3].max(axis=0))

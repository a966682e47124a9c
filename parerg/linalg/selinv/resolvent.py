"""G(z) = (H - z S)^-1 for a batch of energies: counts, selected entries, and solves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.post import Post, posting
from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.top import Top
from parerg.parallel.allocation import room
from parerg.parallel.comm import exchange_in_place
from parerg.parallel.events import phase
from parerg.parallel.runtime import PETSc

FLOPS = 8  # in one complex multiplication and addition
CACHE_LINE = 64


@dataclass(frozen=True)
class Inertia:
    """For each energy: the number of pivots with a `negative` real part, and ln det(H - z S).

    On the real axis `negative` counts the eigenvalues below z (Sylvester's law). It is exact for a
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
        """Return `size` bytes that start on a cache line, as complex numbers."""
        if name not in self._arrays or self._arrays[name].nbytes < size:
            self._arrays.pop(name, None)
            memory = room(size + CACHE_LINE, np.uint8)
            self._arrays[name] = memory[-memory.ctypes.data % CACHE_LINE :][:size].view(complex)
        return self._arrays[name][: size // 16]

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(array.nbytes for array in self._arrays.values())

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
        self._on_pattern, self.kernels = (H, S), native.fastest()

    def with_analysis(self, analysis: Analysis) -> Resolvent:
        """Return the resolvent of the same matrices, in the same workspace, by another plan."""
        if analysis is self.analysis:
            return self
        return Resolvent(analysis, *self._on_pattern, self.workspace, self.pulse)

    def inertia(self, z: np.ndarray, logarithms: bool = False) -> Inertia:
        """Return the signs of the pivots at each energy, and with `logarithms` ln det(H - z S)."""
        return self._eliminate(self.batch(z, logarithms), len(z), *self.kernels)

    def factorise(self, batch: native.Batch, kernel: str) -> Inertia:
        """Eliminate all fronts for one energy with a kernel for large ones, and keep the factor."""
        batch.hermitian = not batch.sigma and not batch.view("z").view(complex).imag.any()
        return self._eliminate(batch, 1, kernel, kernel, keep=True)

    def count(self, z: np.ndarray) -> Inertia:
        """Return the `inertia` just above the real axis, which counts the eigenvalues below Re z.

        Im z only keeps a pivot from being exactly 0, and is left out unless that happens. Then
        H - z S is Hermitian, which halves the work, and for a real H also real.
        """
        batch, kernels = self.batch(z.real), self.kernels
        batch.hermitian = True
        names = (kernels.small_real, kernels.large_real) if self.analysis.sides == 1 else kernels
        found = self._eliminate(batch, len(z), names[0], names[1])
        return found if np.isfinite(found.growth).all() else self.inertia(z)

    def _eliminate(
        self, batch: native.Batch, count: int, small: str, large: str, keep: bool = False
    ) -> Inertia:
        forest = self.small_factor() if keep else self.forest("small", self.share.small, 0, False)
        with posting(self.pulse, batch) as post:
            self._small(batch, [(f"{small}_up", forest)])
            self._large(batch, post, count, large, keep, invert=False)
        own = np.concatenate([batch.view(name) for name in ("log_det", "negative", "growth")])
        found = self._combined(own.reshape(4, LANES), 3)
        log_det, (negative, growth) = found[:2].ravel().view(complex), found[2:, :count]
        return Inertia(negative, np.sqrt(growth), log_det[:count])

    def select(self, z: np.ndarray, weights: np.ndarray, logarithms: bool = False) -> Selected:
        """Return, for each row of `weights`, the Hermitian part of sum_j weights[j] G(z_j)."""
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
        calls = [(down, kept)]
        for group in others:
            again = self.forest("small", group, 0, again=True)
            calls += [(up, again), (down, again)]
        with posting(self.pulse, batch) as post:
            self._small(batch, [(up, dropped), (up, kept)])
            self._large(batch, post, count, self.kernels.large, keep=True, invert=True)
            self._small(batch, calls)

        own = [batch.view("trace"), batch.view("log_det"), self._residuals(diagonal).ravel()]
        found = self._combined(np.concatenate(own).reshape(8, LANES), 7)
        trace, log_det = found[:4].reshape(2, -1).view(complex)
        real, imaginary, squares, largest = found[4:]
        residuals = np.hypot(real, imaginary), np.sqrt(squares), np.sqrt(largest)
        return [x[:count] for x in (trace, log_det, *residuals)]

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
        """Return the workspace's array for one of the layout's `needs`."""
        return self.workspace.take(name, self.layout.needs[name])

    def forest(
        self, name: object, fronts: np.ndarray, lane: int, keep: bool = True, again: bool = False
    ) -> native.Sweep:
        """Return the kernels' structure for the `fronts` whose factor is the array `name`."""
        factor = self.memory(name if keep else "small")
        return native.Sweep(len(fronts), fronts, lane, keep, again, factor)

    def small_factor(self) -> native.Sweep:
        """Return the forest of all small fronts, with room for the factor of one energy."""
        factor = self.workspace.take("small", self.layout.needs_to_solve["small"])
        return native.Sweep(len(self.share.small), self.share.small, 0, True, False, factor)

    def top(self, wave: int, kernel: str, batch: native.Batch, post: Post) -> Top:
        """Return a sweep through the top of the tree, with a kernel for large fronts."""
        memory = self.memory("blocks"), self.memory("top")
        return Top(self.analysis, wave, kernel, batch, post, *memory)

    def _small(self, batch: native.Batch, calls: Iterable[tuple[str, native.Sweep]]) -> None:
        """Call kernels for forests of this rank's small fronts."""
        with _logged("Small", batch):
            for kernel, forest in calls:
                native.call(kernel, self.layout.fronts, forest, batch)

    def _large(
        self, batch: native.Batch, post: Post, count: int, kernel: str, keep: bool, invert: bool
    ) -> None:
        """Take `count` energies through the large fronts and the top, wave after wave."""
        wave = self.share.wave_for(count)
        top = self.top(wave, kernel, batch, post)

        def subtrees(way: str, lanes: range, w: int) -> None:
            forest = self.forest(("large", w), self.share.large, lanes[w], keep)
            native.call(f"{kernel}_{way}", self.layout.fronts, forest, batch)

        with _logged("Large", batch):
            for lanes in (range(count)[first:][:wave] for first in range(0, count, wave)):
                top.up(lanes, partial(subtrees, "up", lanes))
                if invert:
                    top.down(lanes, partial(subtrees, "down", lanes))

    def _residuals(self, diagonal: np.ndarray) -> np.ndarray:
        """Return, for r = diag((H - z S) G) - 1 on this rank's rows and for each lane, the sums of
        Re r, Im r and |r|^2, and the largest |r|^2.

        A row of the top has terms on all ranks of its group. They are summed from the halves of
        each group into its first rank, where the row is counted.
        """
        rank, rows = self.comm.rank, self.share.rows
        for group, first in zip(self.share.groups[1:], self.share.shared_rows()[1:], strict=True):
            shared, (taker, giver) = diagonal[LANES * first :], (h.ranks[0] for h in group.halves)
            if rank == giver:
                exchange_in_place(self.comm, [(taker, shared)], [])
                rows = first
                break
            exchange_in_place(self.comm, [], [(giver, terms := np.empty_like(shared))])
            shared += terms
        own = np.empty((4, LANES))
        native.call("residuals", diagonal, rows, own)
        return own

    def _combined(self, own: np.ndarray, summands: int) -> np.ndarray:
        """Return the sums over the ranks of the first rows of `own`, and the maxima of the rest."""
        found = np.empty((self.comm.size, *own.shape))
        self.comm.Allgather(own, found)
        return np.concatenate([found[:, :summands].sum(axis=0), found[:, summands:].max(axis=0)])


@contextmanager
def _logged(event: str, batch: native.Batch) -> Iterator[None]:
    """Count the time and the multiplications inside towards an event of PETSc's log."""
    with phase(event):
        yield
        PETSc.Log.logFlops(FLOPS * batch.work)
        batch.work = 0

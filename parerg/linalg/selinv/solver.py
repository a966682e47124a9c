"""Applies G(z) = (H - z S)^-1 to vectors, with the factor of one energy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.resolvent import FLOPS, Inertia, Resolvent
from parerg.linalg.selinv.share import Stage
from parerg.parallel.comm import Lookup, ranges, summed
from parerg.parallel.runtime import PETSc


class Solver:
    """The factor L D U of H + sigma - z S, for a self-energy's values `sigma` on the pattern.

    It lies in the resolvent's workspace. If another elimination has used that, the next solve
    factorises again.

    Vectors are columns, whose rows are divided among the ranks as the pattern's are. All is
    collective. Every rank keeps the rows of the top, and they are summed after each stage.
    A real H - z S takes real vectors, and works in real arithmetic.
    """

    def __init__(self, resolvent: Resolvent, z: complex, sigma: np.ndarray | None = None) -> None:
        self._resolvent, self._share, self._comm = resolvent, resolvent.share, resolvent.comm
        real = resolvent.dtype.kind == "f" and not z.imag and sigma is None
        self._dtype = float if real else complex
        self._kernel = resolvent.kernels.large_real if real else resolvent.kernels.large
        self._z, self._sigma = np.array([z]), None if sigma is None else sigma[None]
        self.inertia = self._factorise()
        labels = self._share.tree.labels
        self._held = len(labels) if self._comm.rank == 0 else self._share.own_rows
        self._rows = Lookup(self._comm, resolvent.analysis.pattern.cuts, labels[: self._held])

    def _factorise(self) -> Inertia:
        self._batch = self._resolvent.batch(self._z, sigma=self._sigma)
        inertia = self._resolvent.factorise(self._batch, self._kernel)
        self._use = self._resolvent.workspace.uses
        return inertia

    def solve(self, B: np.ndarray) -> np.ndarray:
        """G(z) B."""
        return self._run(B)

    def solve_imaginary(self, B: np.ndarray) -> np.ndarray:
        """(G(z) - G(z)*) B / 2i. If H, S and B are real, that is Im G(z) B, and takes one solve."""
        if self._resolvent.dtype.kind == "f":
            return self._run(B, part=np.imag)
        return (self._run(B) - self.solve_adjoint(B)) / 2j

    def solve_adjoint(self, B: np.ndarray) -> np.ndarray:
        """G(z)* B."""
        return self._run(B.conj(), transposed=True).conj()

    def whiten(self, B: np.ndarray) -> np.ndarray:
        """U^-1 |D|^(-1/2) B. For a definite matrix A, it makes white noise of covariance A^-1."""
        return self._run(B, whiten=True)

    def _run(
        self,
        B: np.ndarray,
        transposed: bool = False,
        whiten: bool = False,
        part: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        share, resolvent, columns = self._share, self._resolvent, B.shape[1]
        if resolvent.workspace.uses != self._use:
            self._factorise()
        self._batch.progress, self._batch.stopped = resolvent.pulse.callback(), False
        X = np.zeros((len(share.tree.labels), columns), self._dtype)
        X[: self._held] = self._rows(B)
        scratch = np.empty((share.tree.size.max(initial=0), columns), self._dtype)
        vectors = native.Vectors(columns, X, scratch, transposed, whiten)
        subtrees = [resolvent.small_factor(), resolvent.forest(("large", 0), share.large, 0)]

        def sweep(way: str, forests: Iterable[native.Sweep]) -> None:
            kernel, fronts = f"{self._kernel}_{way}", resolvent.layout.fronts
            with resolvent.pulse.work():
                for forest in forests:
                    native.call(kernel, fronts, forest, self._batch, vectors)

        def top(stage: Stage) -> Iterator[native.Sweep]:
            for front in self._fronts(stage):
                yield resolvent.forest(("top", front, 0), np.array([front], np.int32), 0)

        sweep("forward", [] if whiten else subtrees)
        for stage in share.stages:
            X[stage.rows] = summed(self._comm, X[stage.rows]) * self._mine(stage)
            sweep("forward", [] if whiten else top(stage))
        for stage in reversed(share.stages):
            sweep("backward", top(stage))
            X[stage.rows] = summed(self._comm, X[stage.rows])
        sweep("backward", reversed(subtrees))
        PETSc.Log.logFlops(FLOPS * self._batch.work)
        self._batch.work = 0
        X = np.ascontiguousarray(part(X[: self._held]))
        result = np.empty(B.shape, X.dtype)
        self._rows.put(X, result)
        return result

    @staticmethod
    def _fronts(stage: Stage) -> list[int]:
        return [front for front, w in stage.tasks if w == 0]

    def _mine(self, stage: Stage) -> np.ndarray:
        """A column that marks those of the stage's rows which this rank has eliminated."""
        own = ranges(*self._share.tree.pivot_rows(np.array(self._fronts(stage), int)))
        return np.isin(stage.rows, own)[:, None]

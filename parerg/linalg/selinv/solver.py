"""Applies G(z) = (H - z S)^-1 to vectors, with the factor of one energy."""

from __future__ import annotations

import numpy as np

from parerg.linalg.selinv import native
from parerg.linalg.selinv.post import posting
from parerg.linalg.selinv.resolvent import FLOPS, Inertia, Resolvent
from parerg.parallel.comm import Lookup
from parerg.parallel.runtime import PETSc


class Solver:
    """The factor L D U of H + sigma - z S, for a self-energy's values `sigma` on the pattern.

    It lies in the resolvent's workspace. If another elimination has used that, the next solve
    factorises again.

    Vectors are columns, whose rows are divided among the ranks as the pattern's are. All is
    collective. A real H - z S takes real vectors, and works in real arithmetic.
    """

    def __init__(self, resolvent: Resolvent, z: complex, sigma: np.ndarray | None = None) -> None:
        self._resolvent, self._share, self._comm = resolvent, resolvent.share, resolvent.comm
        real = resolvent.dtype.kind == "f" and not z.imag and sigma is None
        self._dtype = float if real else complex
        self._kernel = resolvent.kernels.large_real if real else resolvent.kernels.large
        self._z, self._sigma = np.array([z]), None if sigma is None else sigma[None]
        self.inertia = self._factorise()
        # Each row of a vector goes to the rank that eliminates it.
        self._held = np.flatnonzero(self._share.owned({1})) if self._share.top else slice(None)
        analysis = resolvent.analysis
        self._rows = Lookup(self._comm, analysis.pattern.cuts, analysis.tree.labels[self._held])

    def _factorise(self) -> Inertia:
        self._batch = self._resolvent.batch(self._z, sigma=self._sigma)
        inertia = self._resolvent.factorise(self._batch, self._kernel)
        self._use = self._resolvent.workspace.uses
        return inertia

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return G(z) B."""
        return self._run(B)

    def solve_adjoint(self, B: np.ndarray) -> np.ndarray:
        """Return G(z)* B, where * is the adjoint."""
        return self._run(B.conj(), transposed=True).conj()

    def whiten(self, B: np.ndarray) -> np.ndarray:
        """Return U^-1 |D|^(-1/2) B. For a definite A it turns white noise into that of
        covariance A^-1."""
        return self._run(B, whiten=True)

    def _run(
        self,
        B: np.ndarray,
        transposed: bool = False,
        whiten: bool = False,
    ) -> np.ndarray:
        share, resolvent, columns = self._share, self._resolvent, B.shape[1]
        if resolvent.workspace.uses != self._use:
            self._factorise()
        self._batch.progress, self._batch.stopped = resolvent.pulse.callback(), False
        X = np.zeros((share.rows, columns), self._dtype)
        X[self._held] = self._rows(B)
        scratch = np.empty((share.size.max(initial=0), columns), self._dtype)
        vectors = native.Vectors(columns, X, scratch, transposed, whiten)
        subtrees = [resolvent.small_factor(), resolvent.forest(("large", 0), share.large, 0)]
        fronts, batch = resolvent.layout.fronts, self._batch
        with posting(resolvent.pulse, batch) as post:
            top = resolvent.top(1, self._kernel, batch, post)
            if not whiten:
                for forest in subtrees:
                    native.call(f"{self._kernel}_forward", fronts, forest, batch, vectors)
                top.forward(vectors, X)
            top.backward(vectors, X)
            for forest in reversed(subtrees):
                native.call(f"{self._kernel}_backward", fronts, forest, batch, vectors)
        PETSc.Log.logFlops(FLOPS * batch.work)
        batch.work = 0
        X = np.ascontiguousarray(X[self._held])
        result = np.empty(B.shape, X.dtype)
        self._rows.put(X, result)
        return result

"""From a job to the problem that the methods take, and from their solution back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from parerg.driver.job import Job
from parerg.driver.options import LOOSEST
from parerg.driver.real_embedding import (
    EmbeddedMonitor,
    complex_matrix,
    complex_pairs,
    embed,
    halved,
)
from parerg.linalg.patterns import diagonal, identity, union
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Eigenpairs, Monitor, Problem, Solution
from parerg.parallel.comm import Lookup
from parerg.parallel.runtime import COMPLEX_PETSC, MPI


class Posed:
    """`problem` is the job in a basis of nearly unit norms, and real if PETSc is."""

    def __init__(self, job: Job, reuse: dict[str, Any]) -> None:
        self._complex = any(np.iscomplexobj(A.local.data) for A in (*job.H, *job.S))
        self._embedded = self._complex and not COMPLEX_PETSC
        self._scales = [_scales(job.overlap(k)) for k in range(len(job.H))]
        options = job.options
        self._plain = Problem(
            tuple(self._channel(job, k) for k in range(len(job.H))),
            job.electrons,
            options.mu,
            options.kT,
            min(options.tol, LOOSEST),
            options.energy_density,
            options.states,
            options.paper,
            reuse,
            options.engine,
        )
        self.problem = embed(self._plain) if self._embedded else self._plain

    def monitor(self, outer: Monitor) -> Monitor:
        """What the method reports to."""
        return EmbeddedMonitor(outer) if self._embedded else outer

    def restore(self, solution: Solution) -> Solution:
        """The solution in the job's basis, and real if the job is."""

        def matrices(parts: list[Rows]) -> list[Rows]:
            return [self._restored_matrix(A, k) for k, A in enumerate(parts)]

        pairs = solution.eigenpairs and [
            self._restored_pairs(found, k, solution.mu)
            for k, found in enumerate(solution.eigenpairs)
        ]
        return replace(
            solution,
            density=matrices(solution.density),
            energy_density=solution.energy_density and matrices(solution.energy_density),
            eigenpairs=pairs,
            levels=list(map(halved, solution.levels)) if self._embedded else solution.levels,
        )

    def _restored_matrix(self, A: Rows, k: int) -> Rows:
        if self._embedded:
            A = complex_matrix(A, self._plain.channels[k].pattern)
        values = A.local.data if self._complex else A.local.data.real
        return _scaled(A.with_values(np.ascontiguousarray(values)), self._scales[k])

    def _restored_pairs(self, found: Eigenpairs, k: int, mu: float) -> Eigenpairs:
        if self._embedded:
            found = complex_pairs(found, self._plain.channels[k], mu, self._plain.states)
        d = self._scales[k]
        return found if d is None else Eigenpairs(found.energies, d[:, None] * found.vectors)

    def _channel(self, job: Job, k: int) -> Channel:
        H, S = job.H[k], job.overlap(k)
        parts = [H, *([S] if S else [identity(H)]), *job.observables_of(k).values()]
        if job.pattern:
            parts += [job.pattern, job.pattern.adjoint()]
        H, S = _scaled(H, self._scales[k]), S and _scaled(S, self._scales[k])
        if S and _is_identity(S):
            S = None
        if self._complex and COMPLEX_PETSC:
            H = H.with_values(H.local.data.astype(complex, copy=False))
            S = S and S.with_values(S.local.data.astype(complex, copy=False))
        return Channel(H, S, union(parts), job.weights[k])


def _scales(S: Rows | None) -> np.ndarray | None:
    """Powers of two, d, that put the diagonal of d S d in [1/2, 2]. Such a scaling is exact."""
    if S is None:
        return None
    powers = np.round(-np.log2(diagonal(S)) / 2)
    return np.exp2(powers) if S.comm.allreduce(bool(powers.any()), op=MPI.LOR) else None


def _scaled(A: Rows, d: np.ndarray | None) -> Rows:
    """d A d, which takes H and S to the scaled basis and rho back from it."""
    if d is None:
        return A
    row, column, value = A.entries()
    return A.with_values(value * (d[row - A.start] * Lookup(A.comm, A.cuts, column)(d)))


def _is_identity(S: Rows) -> bool:
    unit = np.count_nonzero(S.local.data) == S.local.shape[0] and (diagonal(S) == 1).all()
    return S.comm.allreduce(bool(unit), op=MPI.LAND)

"""From a job to the problem that the methods take, and from their solution back."""

from __future__ import annotations

from dataclasses import replace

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
from parerg.greens.scale import orbital_scales, scaled
from parerg.linalg.patterns import diagonal, identity, union
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Eigenpairs, Estimate, Monitor, Problem, Solution
from parerg.methods.registry import Method
from parerg.parallel.runtime import COMPLEX_PETSC, MPI
from parerg.reuse import Reuse


class Posed:
    """A problem as the methods take it: `problem` is the `given` one with orbitals of nearly unit
    norm, and with one type of number in all channels. Solutions come back in the given basis."""

    def __init__(self, given: Problem) -> None:
        matrices = [A for channel in given.channels for A in (channel.H, channel.S) if A]
        self._complex = any(np.iscomplexobj(A.local.data) for A in matrices)
        self._scales = [orbital_scales(channel.S) for channel in given.channels]
        self.problem = replace(
            given, channels=tuple(map(self._scaled, given.channels, self._scales))
        )
        self._embedding: Problem | None = None

    def _embeds(self, method: Method) -> bool:
        return self._complex and not (COMPLEX_PETSC or method.complex_on_any_petsc)

    def problem_for(self, method: Method) -> Problem:
        """The problem, made real if the method needs that."""
        if not self._embeds(method):
            return self.problem
        self._embedding = self._embedding or embed(self.problem)
        return self._embedding

    def estimate(self, method: Method) -> Estimate:
        """The cost of `solve`, for a method that can predict it. Collective."""
        assert method.estimate is not None
        return method.estimate(self.problem_for(method))

    def solve(self, method: Method, monitor: Monitor) -> Solution:
        """The method's solution in the job's basis, and real if the job is. Collective."""
        embedded = self._embeds(method)
        if not embedded:
            self._embedding = None
        solution = method.run(
            self.problem_for(method), EmbeddedMonitor(monitor) if embedded else monitor
        )

        def matrices(parts: list[Rows]) -> list[Rows]:
            return [self._restored_matrix(A, k, embedded) for k, A in enumerate(parts)]

        pairs = solution.eigenpairs and [
            self._restored_pairs(found, k, solution.mu, embedded)
            for k, found in enumerate(solution.eigenpairs)
        ]
        return replace(
            solution,
            density=matrices(solution.density),
            energy_density=solution.energy_density and matrices(solution.energy_density),
            eigenpairs=pairs,
            levels=list(map(halved, solution.levels)) if embedded else solution.levels,
        )

    def _restored_matrix(self, A: Rows, k: int, embedded: bool) -> Rows:
        if embedded:
            A = complex_matrix(A, self.problem.channels[k].pattern)
        values = A.local.data if self._complex else A.local.data.real
        return scaled(A.with_values(np.ascontiguousarray(values)), self._scales[k])

    def _restored_pairs(self, found: Eigenpairs, k: int, mu: float, embedded: bool) -> Eigenpairs:
        if embedded:
            found = complex_pairs(found, self.problem.channels[k], mu, self.problem.states)
        d = self._scales[k]
        return found if d is None else Eigenpairs(found.energies, d[:, None] * found.vectors)

    def _scaled(self, channel: Channel, d: np.ndarray | None) -> Channel:
        H, S = scaled(channel.H, d), channel.S and scaled(channel.S, d)
        if S and _is_identity(S):
            S = None
        if self._complex:
            H = H.with_values(H.local.data.astype(complex, copy=False))
            S = S and S.with_values(S.local.data.astype(complex, copy=False))
        return replace(channel, H=H, S=S)


def _pattern_of(job: Job, k: int) -> Rows:
    """The entries at which channel k's rho is needed."""
    H = job.H[k]
    parts = [H, *filter(None, [job.overlap(k)]), *job.observables_of(k).values()]
    if not (job.S or diagonal(H).all()):  # An overlap stores its whole diagonal.
        parts.append(identity(H))
    return union(parts + ([job.pattern, job.pattern.adjoint()] if job.pattern else []))


def problem_of(job: Job, reuse: Reuse) -> Problem:
    """Return the job as a problem, in its own basis, and periodic if the job is. Collective."""
    options, weights = job.options, job.weights
    channels = (
        Channel(H, job.overlap(k), _pattern_of(job, k), weights[k]) for k, H in enumerate(job.H)
    )
    return Problem(
        tuple(channels),
        job.electrons,
        options.mu,
        options.kT,
        min(options.tol, LOOSEST),
        options.energy_density,
        options.states,
        options.paper,
        reuse,
        options.engine,
        options.smearing,
        options.overlap_cutoff,
        options.teams,
    )


def _is_identity(S: Rows) -> bool:
    unit = np.count_nonzero(S.local.data) == S.local.shape[0] and (diagonal(S) == 1).all()
    return S.comm.allreduce(bool(unit), op=MPI.LAND)

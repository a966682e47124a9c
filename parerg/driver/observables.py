"""The quantities that follow from a method's density matrices and eigenpairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parerg.driver.job import Job
from parerg.linalg.patterns import (
    diagonal,
    identity,
    row_sums,
    times,
    trace_terms,
    union,
    values_at,
)
from parerg.linalg.rows import Rows
from parerg.methods.contract import Eigenpairs, Solution
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI
from parerg.result import ChannelResult, States


class Measured(NamedTuple):
    """A channel's results, and the rounding error of its band energy.

    `condition` is the largest rho_ii S_ii / g, and so a lower bound on that of S.
    """

    result: ChannelResult
    rounding: float
    condition: float


def measure(job: Job, solution: Solution, k: int) -> Measured:
    """Return the energy, count, populations and observables of channel `k`. Collective."""
    H, S, weight, rho = job.H[k], job.overlap(k), job.weights[k], solution.density[k]
    operators = job.observables_of(k)
    populations = weight * (row_sums(S, trace_terms(rho, S)) if S else diagonal(rho))
    terms = trace_terms(rho, H)
    sums = [populations.sum(), weight * terms.sum(), weight * abs(terms).sum()]
    sums += [weight * trace_terms(rho, A).sum() for A in operators.values()]
    electrons, energy, size, *expected = summed(job.comm, np.array(sums)).tolist()

    wanted = job.pattern or (union([H, S or identity(H)]) if operators else rho)

    def shown(A: Rows) -> Rows:
        return wanted.with_values(weight * values_at(A, wanted))

    result = ChannelResult(
        energy,
        electrons,
        dict(zip(operators, expected, strict=True)),
        shown(rho),
        shown(solution.energy_density[k]) if solution.energy_density else None,
        populations,
        _with_residuals(solution.eigenpairs[k], H, S) if solution.eigenpairs else None,
    )
    largest = float((diagonal(rho) * diagonal(S)).max(initial=1)) if S else 1.0
    condition = job.comm.allreduce(largest, op=MPI.MAX)
    return Measured(result, 4 * float(np.finfo(float).eps) * size, condition)


def _with_residuals(pairs: Eigenpairs, H: Rows, S: Rows | None) -> States:
    """Return the eigenpairs with the 2-norm of H v - e S v for each. Collective."""
    energies, V = pairs.energies, pairs.vectors
    if not len(energies):
        return States(energies, V, np.zeros(0))
    defect = times(H, V) - (times(S, V) if S else V) * energies
    return States(energies, V, np.sqrt(summed(H.comm, (abs(defect) ** 2).sum(axis=0))))

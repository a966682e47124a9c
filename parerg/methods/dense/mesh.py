"""Method dense for a crystal: the k-points of the mesh are dealt to the ranks."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parerg.linalg.eigen import most_rows_alone
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Estimate, Monitor, Problem, Solution
from parerg.methods.dense.bloch import Bands, WholeCell
from parerg.methods.dense.cost import LAPACK_SECONDS
from parerg.methods.dense.filling import Filled
from parerg.methods.dense.soundness import ALLOWED, judged_without_far_states, rounding_error
from parerg.numerics.kmesh import Mesh
from parerg.numerics.overlap import refusal
from parerg.parallel.comm import collective_errors, joined, offsets, own_range, summed
from parerg.parallel.memory import available

BATCH = 2**18  # numbers in the stack of one batch of k-points, which then stays in the cache
# Complex arithmetic over real, and the seconds for a k-point and for each of its entries.
COMPLEX, PER_POINT, PER_ENTRY = 3.5, 3e-6, 2e-7
# Bytes: for each entry of one batch's stack, of the whole cell, and for each state of the mesh.
STACK_BYTES, CELL_BYTES, LEVEL_BYTES = 16 * 9, 160, 160
KEPT_SHARE = 0.25  # of the free memory, for eigenvectors that need not be found a second time


def estimate_on_mesh(problem: Problem, mesh: Mesh) -> Estimate:
    """Return the predicted time and memory of `run_on_mesh`. Collective."""
    channels, comm, n = problem.channels, problem.comm, problem.channels[0].H.n
    one = PER_POINT + PER_ENTRY * n**2 + COMPLEX * LAPACK_SECONDS[bool(channels[0].S)] * n**3
    keeps = _vector_bytes(problem, mesh) if _keeps_vectors(problem, mesh) else 0
    seconds = math.ceil(len(mesh) / problem.ranks) * len(channels) * one * (1 if keeps else 2)
    entries = comm.allreduce(sum(channel.pattern.local.nnz for channel in channels))
    own = STACK_BYTES * max(n**2, BATCH) + CELL_BYTES * entries
    own += LEVEL_BYTES * n * len(mesh) * len(channels) + keeps / problem.ranks
    # LAPACK has to count a work space of 2 n^2.
    return Estimate(seconds if 2 * n <= most_rows_alone() else math.inf, own * problem.ranks, own)


def _vector_bytes(problem: Problem, mesh: Mesh) -> int:
    return 16 * len(mesh) * len(problem.channels) * problem.channels[0].H.n ** 2


def _keeps_vectors(problem: Problem, mesh: Mesh) -> bool:
    return _vector_bytes(problem, mesh) <= KEPT_SHARE * available(problem.comm).total


def run_on_mesh(problem: Problem, mesh: Mesh, monitor: Monitor) -> Solution:
    """Return rho(R) = sum_k w_k exp(-2 pi i k.R) sum_m f(e_km) v_km v_km*. Collective.

    A first sweep over the k-points finds all eigenvalues, and so mu. A second one sums rho.
    """
    began, comm, n = time.perf_counter(), problem.comm, problem.channels[0].H.n
    sweep = _Sweep(problem, mesh, monitor)
    energies, noise = sweep.eigenvalues()
    present = ~np.isnan(energies)
    weights = np.outer(mesh.weights, [channel.weight for channel in problem.channels])
    weights = np.broadcast_to(weights[:, :, None], energies.shape)
    filled = Filled.of(energies[present], weights[present], problem)
    f, e = np.zeros(energies.shape), np.nan_to_num(energies)
    f[present] = filled.filling.occupation * (weights / weights.sum(axis=0))[present]

    density, *energy_density = sweep.sums([f, f * e] if problem.energy_density else [f])
    error = sum(
        rounding_error(channel, e[:, c].ravel(), noise[:, c].ravel(), f[:, c].ravel(), density[c])
        for c, channel in enumerate(problem.channels)
    )
    drift = noise.max() / (np.ptp(e) + abs(e).max() or 1)
    unsound = error > (filled.allowed * problem.capacity or 1) or drift > ALLOWED * problem.tol**0.5
    if problem.channels[0].S and unsound:
        raise refusal(noise[present].min() / noise.max(), 1.0, problem.tol)
    solution = filled.solution(n, comm.bcast(time.perf_counter() - began), error, monitor)
    solution = judged_without_far_states(solution, energies[present], problem)
    return replace(solution, density=density, energy_density=next(iter(energy_density), None))


class _Sweep:
    """This rank's k-points, a batch at a time. Arrays have the indices point, channel, band."""

    def __init__(self, problem: Problem, mesh: Mesh, monitor: Monitor) -> None:
        self.problem, self.mesh, self.monitor, self.comm = problem, mesh, monitor, problem.comm
        pattern = problem.channels[0].pattern
        assert isinstance(pattern, PeriodicRows)
        self.shifts = pattern.shifts
        self.cells = [WholeCell(channel, len(self.shifts)) for channel in problem.channels]
        # All ranks have equally many batches, since the monitor's calls are collective.
        widest = max(pattern.n**2, len(self.shifts), *(cell.width for cell in self.cells))
        most = math.ceil(len(mesh) / self.comm.size)
        own = np.arange(*own_range(len(mesh), self.comm))
        self.batches = np.array_split(own, math.ceil(most / max(BATCH // widest, 1)))
        self.keeps = _keeps_vectors(problem, mesh)
        self.kept: list[list[Bands]] = []

    def _each_batch(self, task: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for done, points in enumerate(self.batches):
            self.monitor.tick(task, done / len(self.batches))
            phases = self.mesh.phases(self.shifts, points)
            is_real = not (2 * self.mesh.steps[points] % self.mesh.shape).any()
            yield points, phases.real.copy() if is_real else phases

    def _bands(self, phases: np.ndarray) -> list[Bands]:
        cutoff, tol = self.problem.overlap_cutoff, self.problem.tol
        with collective_errors(self.comm):
            return [cell.bands(phases, cutoff, tol) for cell in self.cells]

    def eigenvalues(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues of all ranks' k-points, and the bounds on their rounding."""
        energies, noise = [], []
        for _, phases in self._each_batch("diagonalising"):
            found = self._bands(phases)
            energies.append(np.stack([bands.energies for bands in found], axis=1))
            noise.append(np.stack([bands.noise for bands in found], axis=1))
            self.kept += [found] * self.keeps
        own = np.concatenate(energies), np.nan_to_num(np.concatenate(noise))
        return joined(self.comm, own[0]), joined(self.comm, own[1])

    def sums(self, functions: list[np.ndarray]) -> list[list[Rows]]:
        """Return the sum of factor v v* in real space, for each array of factors and channel."""
        totals = [np.zeros((len(functions), len(cell.r)), complex) for cell in self.cells]
        for points, phases in self._each_batch("summing over the k-points"):
            found = self.kept.pop(0) if self.keeps else self._bands(phases)
            for c, (cell, bands) in enumerate(zip(self.cells, found, strict=True)):
                for total, factors in zip(totals[c], functions, strict=True):
                    total += cell.in_real_space(bands.vectors, factors[points, c], phases)
        by_channel = map(self._own_rows, self.problem.channels, totals)
        return [list(matrices) for matrices in zip(*by_channel, strict=True)]

    def _own_rows(self, channel: Channel, totals: np.ndarray) -> list[Rows]:
        """Return this rank's rows of each of the `totals`, summed over the ranks.

        With time reversal, the terms of -k are the conjugates of those of k, so the sum is real.
        """
        totals = summed(self.comm, totals.real if self.mesh.halved else totals)
        ends = offsets(self.comm.allgather(channel.pattern.local.nnz))[self.comm.rank :]
        return [channel.pattern.with_values(A[ends[0] : ends[1]].copy()) for A in totals]

"""Predicts the time and memory of a run."""

from dataclasses import replace

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.rows import Rows
from parerg.methods.contract import Estimate, Monitor, Problem
from parerg.methods.folded.engines import backend_of
from parerg.methods.folded.error import Thresholds
from parerg.methods.folded.last_level.small import needs_no_levels
from parerg.methods.folded.levels import STALLED_BLOCK, ZOOM
from parerg.methods.folded.setup import start
from parerg.methods.folded.setup.band import band_half_width
from parerg.methods.folded.setup.loewdin import LONG_ROW_TILE
from parerg.methods.folded.setup.plan import PETSC_BYTES, PETSC_LEVELS, Geometry, Plan, tile_rate
from parerg.methods.folded.setup.spectrum import SpectralEstimate, estimate_spectrum
from parerg.methods.folded.setup.stochastic import STEPS
from parerg.reuse import Reuse

# Fitted to runs on chains and on the systems in data/.
OVERLAP_HOPS = 8  # the range of S^(-1/2) in hops of S
OVERLAP_PRODUCTS = 30
OVERLAP_BYTES = 60  # for each entry of Z: about seven matrices of its size
PER_ENTRY = 4e-7  # seconds of sparse bookkeeping for each entry of the orthonormal H

# A level that keeps every state. Fitted to chains, ribbons and sheets with walls of 1e2 to 1e8.
STALLED_ROW = 4  # blocks in a row of G
STALLED_OPERATIONS = 30  # for each entry of G and entry of its row
STALLED_BYTES = 110  # for each entry of G
STRONG_HOP = 0.01  # of the band's half-width: weaker hops add little to a step's range


def estimate(problem: Problem) -> Estimate:
    """The cost of the plan that a run would make, and takes over through `problem.reuse`."""
    channels, ranks = problem.channels, problem.comm.size
    if needs_no_levels(problem):
        return Estimate(0.01, 1e6 * ranks, 1e6)
    if any(channel.S is not None for channel in channels) or problem.energy_density:
        plan = _plan_before_the_overlap(problem)
    else:
        attempt = start.fresh(problem, Thresholds.of(problem), Monitor(), 1)
        problem.reuse.record(start.Prepared)[:] = [attempt]
        matrices = [channel.hamiltonian.H for channel in attempt.channels]
        plan = _with_far_levels(attempt.problem, matrices, attempt.shared.spectrum)
    total = len(channels) * plan.bytes_total
    share = (total - plan.bytes_root) / ranks + plan.bytes_root
    return Estimate(len(channels) * plan.seconds, total, share)


def _with_far_levels(problem: Problem, matrices: list[Rows], spectrum: SpectralEstimate) -> Plan:
    """The plan, with the levels that keep every state because the window is wider than the band.

    Their G grows to a few blocks a row. In the last of them it has the range of a step as wide as
    the band, which the probes could not see beside the far levels. So that range is taken from
    H's pattern.
    """
    plan, H = spectrum.plan, matrices[0]
    band = band_half_width(matrices, problem.mu, (problem.electrons or 0) / problem.capacity)
    if plan.engine == "whole" or plan.width * spectrum.radius < ZOOM * band:
        return plan
    count = np.log(plan.width * spectrum.radius / band) / np.log(ZOOM)
    hops = H.with_values((abs(H.local.data) > STRONG_HOP * band) & ~patterns.on_diagonal(H))
    hops, most = hops.with_values(hops.local.data.astype(float)), max(patterns.norm(hops), 1)
    cone = backend_of(problem).moments(hops, -most, most).light_cone()
    usual = min(STALLED_ROW * STALLED_BLOCK, H.n)
    last = max(usual, float(cone(2 * Thresholds.of(problem).step.beta)))
    parts = H.local.dtype.itemsize // 8
    operations = parts**2 * STALLED_OPERATIONS * H.n * (count * usual**2 + last**2)
    seconds = operations / tile_rate(STALLED_BLOCK) / H.comm.size
    return _with_products(plan, seconds, parts * STALLED_BYTES * H.n * last)


def _with_products(plan: Plan, seconds: float, size: float) -> Plan:
    """The plan with further products, for which the tuned kernels need this time and size."""
    slower, larger = (PETSC_LEVELS, PETSC_BYTES) if plan.engine == "petsc" else (1, 1)
    seconds, size = plan.seconds + slower * seconds, plan.bytes_total + larger * size
    return replace(plan, seconds=seconds, bytes_total=size)


def _plan_before_the_overlap(problem: Problem) -> Plan:
    """Removing an overlap can cost as much as a dense solve. So look at H, and widen its rows."""
    thresholds, n = Thresholds.of(problem), problem.channels[0].H.n
    hops = OVERLAP_HOPS if problem.channels[0].S is not None else 1
    bare = tuple(replace(channel, S=None) for channel in problem.channels)
    problem = replace(problem, channels=bare, energy_density=False, reuse=Reuse())
    problem, hamiltonians = start.orthogonalise(problem, thresholds, start.setup_ticker(Monitor()))
    row = 0.0

    def widened(geometry: Geometry) -> Geometry:
        nonlocal row
        row = max(float(geometry.cone(hops)), min(hops * geometry.row_entries, n))
        volume = max(geometry.cone.volume, row * (STEPS / hops) ** 0.5)
        return replace(geometry, row_entries=row, cone=replace(geometry.cone, volume=volume))

    matrices, bounds = [h.H for h in hamiltonians], start.common_bounds(hamiltonians)
    spectrum = estimate_spectrum(problem, matrices, *bounds, thresholds, lambda: None, widened)
    plan = _with_far_levels(problem, matrices, spectrum)
    Z_row = min(row + 2 * LONG_ROW_TILE, n) * np.sqrt(matrices[0].local.dtype.itemsize / 8)
    products = OVERLAP_PRODUCTS * 2 * Z_row**2 / tile_rate(LONG_ROW_TILE)
    rows = n / problem.comm.size
    plan = replace(plan, seconds=plan.seconds + rows * PER_ENTRY * row)
    return _with_products(plan, rows * products, OVERLAP_BYTES * n * Z_row)

"""Predicts the time and memory of a run."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.chebyshev.recurrence import recurrence
from parerg.linalg.graph.clumps import LONG_ROW
from parerg.linalg.rows import Rows
from parerg.methods.contract import Estimate, Monitor, Problem, Rival, State
from parerg.methods.folded.descent import thermal_shift
from parerg.methods.folded.error import LOOSE, Thresholds
from parerg.methods.folded.last_level.small import needs_no_levels
from parerg.methods.folded.levels import STALLED_BLOCK, ZOOM
from parerg.methods.folded.setup import plan as model
from parerg.methods.folded.setup import start
from parerg.methods.folded.setup.band import FAR, band_half_width
from parerg.methods.folded.setup.loewdin import LONG_ROW_TILE
from parerg.methods.folded.setup.plan import PETSC_BYTES, PETSC_LEVELS, Geometry, Plan, tile_rate
from parerg.methods.folded.setup.spectrum import SpectralEstimate, Survey, geometry_of
from parerg.methods.folded.setup.stochastic import STEPS, LightCone, light_cone
from parerg.parallel.runtime import MPI
from parerg.reuse import Reuse

# Fitted to runs on chains and on the systems in data/.
OVERLAP_HOPS = 8  # the range of S^(-1/2) in hops of S
OVERLAP_PRODUCTS = 30
OVERLAP_BYTES = 60  # for each entry of Z: about seven matrices of its size
PER_ENTRY = 4e-7  # seconds of sparse bookkeeping for each entry of the orthonormal H

# Relaxed thresholds on long rows. Fitted to water.
RELAXED_PRODUCTS = 16  # for Z, for Z* H Z and for the way back, in products of rows like Z* H Z's
TYPICAL_ROW, TYPICAL_TOL = 2.3, 1e-4  # the rows of an insulator's rho over H's, at this tolerance
TYPICAL_WIDTH = 0.15  # of its gap, over the spectrum's
# The overlap is really removed, which the run takes over, if an insulator would need no more than
# this share of the best other method's time. That is given up when it has taken the second share.
PROMISING, PATIENCE = 0.7, 0.4

# A level that keeps every state. Fitted to chains, ribbons and sheets with walls of 1e2 to 1e8.
STALLED_ROW = 4  # blocks in a row of G
STALLED_OPERATIONS = 30  # for each entry of G and entry of its row
STALLED_BYTES = 110  # for each entry of G
STRONG_HOP = 0.01  # of the band's half-width: weaker hops add little to a step's range


class _OutOfPatience(Exception):
    """Removing the overlap takes too long for an estimate."""


class _Impatient(Monitor):
    """Raises `_OutOfPatience` on all ranks when one has computed for so many `seconds`."""

    def __init__(self, seconds: float, comm: MPI.Comm) -> None:
        self.deadline, self.comm = time.process_time() + seconds, comm

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        if fraction < 1 and self.comm.allreduce(time.process_time() > self.deadline, op=MPI.LOR):
            raise _OutOfPatience


def estimate(problem: Problem) -> Estimate:
    """Return the cost of the plan that a run would make, and takes over through `problem.reuse`."""
    if needs_no_levels(problem):
        return Estimate(0.01, 1e6 * problem.ranks, 1e6)
    if all(channel.S is None for channel in problem.channels) and not problem.energy_density:
        return _surveyed(problem, Monitor())
    H, rival = problem.channels[0].H, problem.reuse.record(Rival).seconds
    row = problem.comm.allreduce(H.local.nnz) / H.n
    insulator = problem.tol >= LOOSE and row >= LONG_ROW
    guess = _total(problem, _of_an_insulator(problem, row) if insulator else _widened(problem))
    room = guess.bytes_total <= problem.room().total
    if problem.tol >= LOOSE and guess.seconds <= PROMISING * rival and problem.comm.bcast(room):
        with suppress(_OutOfPatience):
            return _surveyed(problem, _Impatient(PATIENCE * rival, problem.comm))
        return replace(guess, seconds=rival)
    return guess


def _total(problem: Problem, plan: Plan) -> Estimate:
    """Return the cost of all channels, given the plan for one."""
    count, ranks = len(problem.channels), problem.ranks
    share = (count * plan.bytes_total - plan.bytes_root) / ranks + plan.bytes_root
    teams = model.team_count(problem.channels[0].H.n, ranks, problem.teams)
    teams = teams if plan.engine == "probes" else 1
    return Estimate(count * plan.seconds, count * plan.bytes_total, share, teams)


def _surveyed(problem: Problem, monitor: Monitor) -> Estimate:
    """Set up the first attempt, leave it for the run, and return the cost of its plan."""
    attempt = start.fresh(problem, monitor, 1)
    problem.reuse.record(start.Prepared)[:] = [attempt]
    spectrum, matrices = attempt.shared.spectrum, [c.hamiltonian.H for c in attempt.channels]
    band = _band(attempt.problem, matrices)
    plan = _with_far_levels(attempt.problem, matrices[0], band, spectrum)
    if any(channel.S is not None for channel in problem.channels):
        row = attempt.channels[0].hamiltonian.steps(spectrum.bounds, problem.engine).entries
        geometry = _without_a_cone(problem, row / matrices[0].n)
        seconds = model.clump_seconds(geometry, geometry.row_entries, RELAXED_PRODUCTS)
        plan = replace(plan, seconds=plan.seconds + seconds)
    # In a gap at kT > 0, only a window that leaves both edges far outside it can place mu.
    bound = np.sqrt(problem.tol) * spectrum.width / 2
    placed = not (spectrum.gapped and problem.kT) or (
        plan.width and thermal_shift(problem) < bound / 2
    )
    complete = (
        not plan.projects and placed and problem.tol >= LOOSE and spectrum.radius < FAR * band
    )
    return replace(_total(problem, plan), complete=bool(complete))


def _without_a_cone(problem: Problem, row: float) -> Geometry:
    """Return the geometry of a sample that is smaller than the range of any series."""
    H, petsc = problem.channels[0].H, problem.engine == "petsc"
    cone, parts = LightCone(H.n, 3, H.n, H.n), H.local.dtype.itemsize // 8
    return Geometry(H.n, row, parts, cone, problem.ranks, 1, 1, petsc)


def _of_an_insulator(problem: Problem, row: float) -> Plan:
    """Return the plan for long rows with an overlap in the best case, that of a wide gap."""
    n, digits = problem.channels[0].H.n, np.log(problem.tol) / np.log(TYPICAL_TOL)
    geometry = _without_a_cone(problem, min(TYPICAL_ROW * row * digits**3, n))
    order = Thresholds.relaxed(problem, 1, thermal=False).step.beta / TYPICAL_WIDTH
    extent = model.Extent(n, False, geometry.row_entries, 1)
    *_, plan = model.without_blocks(geometry, TYPICAL_WIDTH, order, 0, extent)
    seconds = model.clump_seconds(geometry, geometry.row_entries, RELAXED_PRODUCTS)
    return replace(plan, seconds=plan.seconds + seconds)


def _band(problem: Problem, matrices: list[Rows]) -> float:
    return band_half_width(matrices, problem.mu, (problem.electrons or 0) / problem.capacity)


def _with_far_levels(problem: Problem, H: Rows, band: float, spectrum: SpectralEstimate) -> Plan:
    """The plan, with the levels that keep every state because the window is wider than the band.

    Their G grows to a few blocks a row. In the last of them it has the range of a step as wide as
    the band, which the probes could not see beside the far levels. So that range is taken from
    H's pattern.
    """
    plan = spectrum.plan
    if not plan.projects or plan.width * spectrum.radius < ZOOM * band:
        return plan
    count = np.log(plan.width * spectrum.radius / band) / np.log(ZOOM)
    hops = H.with_values((abs(H.local.data) > STRONG_HOP * band) & ~patterns.on_diagonal(H))
    hops, most = hops.with_values(hops.local.data.astype(float)), max(patterns.norm(hops), 1)
    cone = light_cone(hops, recurrence(hops, (-most, most), problem.engine))
    usual = min(STALLED_ROW * STALLED_BLOCK, H.n)
    last = max(usual, float(cone(2 * Thresholds.of(problem).step.beta)))
    parts = H.local.dtype.itemsize // 8
    operations = parts**2 * STALLED_OPERATIONS * H.n * (count * usual**2 + last**2)
    seconds = operations / tile_rate(STALLED_BLOCK) / problem.ranks
    return _with_products(problem, plan, seconds, parts * STALLED_BYTES * H.n * last)


def _with_products(problem: Problem, plan: Plan, seconds: float, size: float) -> Plan:
    """The plan with further products, for which the tuned kernels need this time and size."""
    slower, larger = (PETSC_LEVELS, PETSC_BYTES) if problem.engine == "petsc" else (1, 1)
    seconds, size = plan.seconds + slower * seconds, plan.bytes_total + larger * size
    return replace(plan, seconds=seconds, bytes_total=size)


def _widened(problem: Problem) -> Plan:
    """Removing an overlap can cost as much as a dense solve. So look at H, and widen its rows."""
    thresholds, n = Thresholds.of(problem), problem.channels[0].H.n
    hops = OVERLAP_HOPS if problem.channels[0].S is not None else 1
    bare = tuple(replace(channel, S=None) for channel in problem.channels)
    problem = replace(problem, channels=bare, energy_density=False, reuse=Reuse())
    problem, hamiltonians = start.orthogonalise(problem, thresholds, start.setup_ticker(Monitor()))
    matrices, (bounds, width) = [h.H for h in hamiltonians], start.common_bounds(hamiltonians)
    geometry = geometry_of(problem, hamiltonians[0], bounds)
    row = max(float(geometry.cone(hops)), min(hops * geometry.row_entries, n))
    volume = max(geometry.cone.volume, row * (STEPS / hops) ** 0.5)
    geometry = replace(geometry, row_entries=row, cone=replace(geometry.cone, volume=volume))
    spectrum = Survey(problem, hamiltonians, bounds, width, 1, geometry).estimate(lambda: None)
    plan = _with_far_levels(problem, matrices[0], _band(problem, matrices), spectrum)
    Z_row = min(row + 2 * LONG_ROW_TILE, n) * np.sqrt(matrices[0].local.dtype.itemsize / 8)
    products = OVERLAP_PRODUCTS * 2 * Z_row**2 / tile_rate(LONG_ROW_TILE)
    rows = n / problem.ranks
    plan = replace(plan, seconds=plan.seconds + rows * PER_ENTRY * row)
    return _with_products(problem, plan, rows * products, OVERLAP_BYTES * n * Z_row)

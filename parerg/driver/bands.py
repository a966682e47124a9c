"""The bands of a periodic job: its Fermi level, then the nearest levels at each point of a path."""

from __future__ import annotations

import copy
import logging
import time
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from parerg.driver.execute import execute, predict
from parerg.driver.job import Job
from parerg.driver.k_points import WholeMatrices, diagonalises, mesh_of, problem_at
from parerg.driver.options import LOOSEST
from parerg.driver.path import KPath
from parerg.driver.periodic import coupled_axes, periodic
from parerg.driver.supervise import Supervision
from parerg.errors import AccuracyError, InputError
from parerg.io.bands import Bands, ChannelBands
from parerg.io.stored import StoredFile
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.fermi_level import by_counting
from parerg.methods.spectra.nearest import LevelFinder, Levels, of_spectrum
from parerg.methods.spectra.pencils import Pencils
from parerg.models.bloch import crossing_shares, is_small
from parerg.models.cell import Cell
from parerg.parallel.comm import collective_errors
from parerg.parallel.runtime import MPI

_log = logging.getLogger("parerg")

STATES = 8  # the bands that are given by default
TASK = "bands"


@dataclass(frozen=True)
class BandsJob:
    """The `states` bands of `job` nearest its Fermi level along `path`.

    The job's provenance may hold the `lattice`, by which the path's length is measured.
    """

    job: Job
    path: KPath
    states: int

    @classmethod
    def of(cls, job: Job, path: KPath, states: int | None, has_mesh: bool) -> BandsJob:
        """Checked, and with warnings of its own in the job's. Collective."""
        states = min(STATES, job.n) if states is None else states
        if not isinstance(states, Integral) or not 1 <= int(states) <= job.n:
            raise InputError(
                f"states must be from 1 to the {job.n} orbitals of the cell, not {states!r}"
            )
        mu_from_gamma = not has_mesh and job.options.mu is None
        found = _idle_path(job, path), _gamma_alone(job) if mu_from_gamma else None
        return cls(replace(job, warnings=[*job.warnings, *filter(None, found)]), path, int(states))

    @property
    def options(self) -> dict[str, Any]:
        """All that a checkpoint belongs to, but for the matrices."""
        own = {"path": list(map(str, self.path.corners)), "points": self.path.points}
        return self.job.options.to_json() | own | {"bands": self.states}

    def to_state(self) -> State:
        """The job's state, with the path among its options."""
        state = self.job.to_state()
        return State(state.meta | {"options": self.options}, state.arrays)

    @classmethod
    def from_state(cls, stored: StoredFile, comm: MPI.Comm) -> BandsJob | None:
        """The inverse of `to_state`. None if the state is that of a plain job."""
        options, plain = dict(stored.meta["options"]), copy.copy(stored)
        if "bands" not in options:
            return None
        path, states = KPath.of(options.pop("path"), options.pop("points")), options.pop("bands")
        plain.meta = stored.meta | {"options": options}
        return cls(Job.from_state(plain, comm), path, states)


def _idle_path(job: Job, path: KPath) -> str | None:
    idle = (np.ptp(path.k, axis=0) > 0) & ~coupled_axes([*job.H, *job.S])
    axes = " and ".join("abc"[axis] for axis in np.flatnonzero(idle))
    return axes and f"nothing couples the cells along {axes}, so the bands are flat that way"


def _gamma_alone(job: Job) -> str | None:
    H = periodic(job.H[0])
    (row, _, value), (r, column) = H.entries(), H.blocks()
    shares = crossing_shares(Cell(job.n, H.shifts[r], row, column, value), job.comm)
    if not is_small(job.n, shares):
        return None
    return "the cell is small, and its Fermi level is that of Gamma alone: give a k-mesh, or mu"


def to_state(bands: Bands, comm: MPI.Comm) -> State:
    """What a file of bands holds."""
    meta, arrays = bands.contents()
    return State(meta, {name: once(array, comm) for name, array in arrays.items()})


def compute_bands(asked: BandsJob, supervision: Supervision) -> Bands:
    """Collective. Raises `Stopped` as `run_supervised` does."""
    comm, began = asked.job.comm, time.perf_counter() - asked.job.seconds

    def work(monitor: Monitor) -> Bands:
        if monitor.partial is not None and "warnings_of_mu" in monitor.partial.meta:
            done = _Progress.read(monitor.partial)
        else:
            done = _Progress(*_fermi_level(asked.job, monitor), [])
        if comm.rank == 0:
            _log.info("the Fermi level is %.8g", done.mu)
        (_diagonalise if diagonalises(asked.job) else _eliminate)(asked, done, monitor)
        return _assemble(asked, done, comm.bcast(time.perf_counter() - began))

    bands, resumed = supervision.run(
        asked.to_state, work, lambda bands: to_state(bands, comm), Bands.from_stored, comm
    )
    return replace(bands, resumed=resumed)


def _fermi_level(job: Job, monitor: Monitor) -> tuple[float, list[str]]:
    """mu, and the warnings about it."""
    if job.options.mu is not None:
        return job.options.mu, []
    if _can_count(job, monitor):
        points, shares = mesh_of(job)
        weights = np.outer(shares, job.weights).ravel().tolist()
        return by_counting(problem_at(job, points, list(range(len(job.H))), weights), monitor), []
    result = execute(job, monitor)
    if not result.converged:
        raise AccuracyError(f"method {result.method} did not converge, so mu is unknown")
    return result.mu, [warning for warning in result.warnings if warning not in job.warnings]


def _can_count(job: Job, monitor: Monitor) -> bool:
    """Whether counts can take the place of a solve by `poles`. What was begun is continued."""
    if begun := monitor.saved[0][1] if monitor.saved else monitor.partial:
        return "method" not in begun.meta  # which a solve puts in all its states
    if job.options.kT or job.options.moment is not None:
        return False
    plan = predict(job)
    return plan.method == "poles" and plan.fits


@dataclass
class _Progress:
    """The `levels` found so far: k-point by k-point, and within each channel by channel."""

    mu: float
    warnings: list[str]
    levels: list[Levels]

    def tick(self, asked: BandsJob, count: int, monitor: Monitor) -> None:
        def state() -> State:
            energies = np.reshape([own.energies for own in self.levels], (-1, asked.states))
            first = np.array([own.first for own in self.levels], np.int64)
            arrays = {"energies": energies, "first": first}
            return State(
                {"mu": self.mu, "warnings_of_mu": self.warnings},
                {name: once(array, asked.job.comm) for name, array in arrays.items()},
            )

        monitor.tick(TASK, len(self.levels) / count, state)

    @classmethod
    def read(cls, stored: Stored) -> _Progress:
        levels = list(map(Levels, stored.read("energies"), stored.read("first").tolist()))
        return cls(stored.meta["mu"], stored.meta["warnings_of_mu"], levels)


def _eliminate(asked: BandsJob, done: _Progress, monitor: Monitor) -> None:
    """All ranks work on one k-point after another."""
    job, k = asked.job, asked.path.k
    count, finder = len(k) * len(job.H), LevelFinder(done.mu, asked.states)
    pencils = Pencils(lambda: done.tick(asked, count, monitor))
    while len(done.levels) < count:
        done.tick(asked, count, monitor)
        p, c = divmod(len(done.levels), len(job.H))
        done.levels.append(finder(*pencils.of(problem_at(job, k[p : p + 1], [c], [1.0]))))


def _diagonalise(asked: BandsJob, done: _Progress, monitor: Monitor) -> None:
    """The k-points are dealt to the ranks."""
    job, k, comm = asked.job, asked.path.k, asked.job.comm
    count, matrices, tol = len(k) * len(job.H), WholeMatrices(job), min(job.options.tol, LOOSEST)
    while (start := len(done.levels)) < count:
        done.tick(asked, count, monitor)
        own = []
        with collective_errors(comm):
            batch = np.arange(start, min(start + matrices.per_round, count))
            for index in np.array_split(batch, comm.size)[comm.rank]:
                p, c = divmod(index, len(job.H))
                spectrum = matrices.eigenpairs(k[p], c)[0]
                if len(spectrum) < asked.states:
                    raise InputError(
                        f"the overlap's cut-off leaves {len(spectrum)} states at a k-point of the "
                        f"path, and {asked.states} are asked for"
                    )
                own.append(of_spectrum(spectrum, done.mu, asked.states, tol))
        done.levels += [levels for part in comm.allgather(own) for levels in part]


def _assemble(asked: BandsJob, done: _Progress, seconds: float) -> Bands:
    job, path, count = asked.job, asked.path, len(asked.job.H)
    channels = [
        ChannelBands(*map(np.array, zip(*done.levels[c::count], strict=True))) for c in range(count)
    ]
    # The nearest levels of all channels together are among each channel's nearest.
    spectra = np.sort(np.hstack([channel.energies for channel in channels]), axis=1)
    tol = min(job.options.tol, LOOSEST)
    nearest = [of_spectrum(spectrum, done.mu, asked.states, tol) for spectrum in spectra]
    energies, first = map(np.array, zip(*nearest, strict=True))
    lattice = job.provenance.get("lattice")
    return Bands(
        mu=float(done.mu),
        k=path.k,
        distance=path.distance(None if lattice is None else np.array(lattice)),
        energies=energies,
        first_band=first + sum(channel.first_band for channel in channels),
        channels=channels,
        corners=[
            {"name": corner.name, "k": list(corner.k), "index": at * (path.points - 1)}
            for at, corner in enumerate(path.corners)
        ],
        n=job.n,
        ranks=job.comm.size,
        method="dense" if diagonalises(job) else "poles",
        resumed=False,
        seconds={"solve": seconds, "total": seconds},
        units=job.units,
        warnings=[*job.warnings, *done.warnings],
        options=asked.options,
        provenance=job.comm.bcast(job.provenance),
    )

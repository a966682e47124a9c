"""The bands of a periodic job: its Fermi level, then the nearest states at each point of a path."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from parerg.driver.band_points import PathStates, blurred, diagonalises, find_states, set_width
from parerg.driver.execute import execute, predict
from parerg.driver.job import Job
from parerg.driver.mesh import at_points
from parerg.driver.options import LOOSEST
from parerg.driver.path import KPath, Words
from parerg.driver.periodic import coupled_axes, periodic
from parerg.driver.scaling import Posed, problem_of
from parerg.driver.supervise import Supervision
from parerg.errors import AccuracyError, InputError
from parerg.io.bands import KIND, Bands, ChannelBands
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.spectra.bands import PointStates, together
from parerg.methods.spectra.fermi_level import by_counting
from parerg.models.bloch import crossing_shares, is_small
from parerg.models.cell import Cell
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI
from parerg.reuse import Reuse

_log = logging.getLogger("parerg")

STATES = 8  # the bands that are given by default
NO_LATTICE = (
    "the lattice is not known, so distances along the path are those of a cubic cell: give a "
    "geometry that has the lattice"
)


@dataclass(frozen=True)
class BandsJob:
    """The `states` bands of `job` nearest its Fermi level along `path`, and perhaps `vectors`."""

    job: Job
    path: KPath
    states: int
    vectors: bool = False

    @classmethod
    def of(
        cls, job: Job, path: KPath, states: int | None, has_mesh: bool, vectors: bool = False
    ) -> BandsJob:
        """Return the checked request, with warnings of its own in the job's. Collective."""
        states = min(STATES, job.n) if states is None else states
        if not isinstance(states, Integral) or not 1 <= int(states) <= job.n:
            raise InputError(
                f"states must be from 1 to the {job.n} orbitals of the cell, not {states!r}"
            )
        if not isinstance(vectors, bool | np.bool_):
            raise InputError(f"vectors must be True or False, not {vectors!r:.60}")
        found = (
            _idle_path(job, path),
            blurred(job, int(states)),
            _gamma_alone(job) if not has_mesh and job.options.mu is None else None,
            NO_LATTICE if job.lattice is None and path.distance(None)[-1] else None,
        )
        job = replace(job, warnings=[*job.warnings, *filter(None, found)])
        return cls(job, path, int(states), bool(vectors))

    @property
    def own_options(self) -> dict[str, Any]:
        """What a checkpoint belongs to, beside the job."""
        own = {"path": self.path.words, "points": self.path.points, "bands": self.states}
        return own | ({"vectors": True} if self.vectors else {})

    def to_state(self) -> State:
        """Return the problem of a checkpoint."""
        return self.job.to_state(KIND, **self.own_options)

    @classmethod
    def from_state(cls, stored: Stored, comm: MPI.Comm) -> BandsJob:
        """Return the request of `to_state`, on any number of ranks."""
        options = stored.meta["options"]
        path = KPath.of(options["path"], options["points"])
        return cls(Job.from_state(stored, comm), path, options["bands"], "vectors" in options)


def path_of(job: Job, words: Words | None, points: int | None) -> KPath:
    """Return `KPath.of` for the job's lattice, along the directions that it couples. Collective."""
    coupled = coupled_axes([*job.H, *job.S])
    return on_root(job.comm, lambda: KPath.of(words, points, job.lattice, coupled))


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
    """Return what a file of bands holds."""
    meta, shared, vectors = bands.contents()
    arrays = {name: once(array, comm) for name, array in shared.items()}
    return State(meta, arrays | {name: np.ascontiguousarray(V) for name, V in vectors.items()})


def compute_bands(asked: BandsJob, supervision: Supervision) -> Bands:
    """Return the bands. Collective; raises `Stopped` as `Supervision.run` does."""
    job, k = asked.job, asked.path.k
    comm, began = job.comm, time.perf_counter() - job.seconds

    def work(monitor: Monitor) -> Bands:
        found = PathStates(job, len(k), asked.states, asked.vectors)
        if monitor.partial is not None and "warnings_of_mu" in monitor.partial.meta:
            found.read(monitor.partial)
        else:
            found.mu, found.warnings = _fermi_level(replace(job, observables={}), monitor)
        if comm.rank == 0:
            _log.info("the Fermi level is %.8g", found.mu)
        find_states(job, k, found, monitor)
        return _assemble(asked, found, comm.bcast(time.perf_counter() - began))

    def load(stored: Stored) -> Bands:
        rows = range(*job.H[0].cuts[comm.rank : comm.rank + 2])
        return Bands.from_stored(stored, rows if asked.vectors else None)

    bands, resumed = supervision.run(
        asked.to_state, work, lambda bands: to_state(bands, comm), load, comm
    )
    return replace(bands, resumed=resumed, comm=comm)


def _fermi_level(job: Job, monitor: Monitor) -> tuple[float, list[str]]:
    """Return mu, and the warnings about it."""
    if job.options.mu is not None:
        return job.options.mu, []
    if _can_count(job, monitor):
        assert job.mesh is not None
        on_mesh = at_points(problem_of(job, Reuse()), job.mesh.points, job.mesh.weights)
        return by_counting(Posed(on_mesh).problem, monitor), []
    result = execute(job, monitor)
    if not result.converged:
        raise AccuracyError(f"method {result.method} did not converge, so mu is unknown")
    return result.mu, [warning for warning in result.warnings if warning not in job.warnings]


def _can_count(job: Job, monitor: Monitor) -> bool:
    """Return whether counts can take the place of a solve by `poles`, or have begun to."""
    if begun := monitor.saved[0][1] if monitor.saved else monitor.partial:
        return "method" not in begun.meta  # which a solve puts in all its states
    if job.options.kT or job.options.moment is not None:
        return False
    plan = predict(job)
    return plan.method == "poles" and plan.fits


def _assemble(asked: BandsJob, found: PathStates, seconds: float) -> Bands:
    job, path, count = asked.job, asked.path, len(asked.job.H)

    def stacked(points: list[PointStates], vectors: np.ndarray | None = None) -> ChannelBands:
        weights = np.array([point.weights for point in points])
        return ChannelBands(
            np.array([point.energies for point in points]),
            np.array([point.first for point in points]),
            {name: weights[:, at] for at, name in enumerate(job.observables)},
            vectors,
        )

    tasks, V = [found[task] for task in range(len(found.done))], found.vectors
    channels = [
        stacked(tasks[c::count], None if V is None else V[:, c::count].swapaxes(0, 1))
        for c in range(count)
    ]
    tol, width = min(job.options.tol, LOOSEST), set_width(job) if job.observables else None
    points = (tasks[first : first + count] for first in range(0, len(tasks), count))
    of_all = stacked([together(point, found.mu, tol, width) for point in points])
    return Bands(
        mu=float(found.mu),
        k=path.k,
        distance=path.distance(job.lattice, coupled_axes([*job.H, *job.S])),
        lattice=job.lattice,
        energies=of_all.energies,
        first_band=of_all.first_band,
        observables=of_all.observables,
        channels=channels,
        corners=[
            {"name": corner.name, "k": list(corner.k), "index": index}
            | ({"jump": True} if corner.jump else {})
            for corner, index in zip(path.corners, path.indices, strict=True)
        ],
        n=job.n,
        ranks=job.comm.size,
        method="dense" if diagonalises(job, asked.states) else "poles",
        resumed=False,
        seconds={"solve": seconds, "total": seconds},
        units=job.units,
        warnings=[*job.warnings, *found.warnings],
        options=job.options.to_json() | asked.own_options,
        provenance=job.comm.bcast(job.provenance),
    )

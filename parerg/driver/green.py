"""The Green's function of a job at a list of energies, with the user's self-energy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parerg.driver.call import check_alike
from parerg.driver.inputs import check_finite, distributed
from parerg.driver.job import Job, named_matrices
from parerg.driver.spectral import checked_energies
from parerg.driver.supervise import Supervision
from parerg.driver.tasks import Tasks, bloch_sum
from parerg.errors import AccuracyError, InputError
from parerg.greens.entries import Entries, among, on_pattern
from parerg.greens.pencil import Pencil
from parerg.greens.scale import EPSILON
from parerg.io.arrays import pack_rows
from parerg.linalg.patterns import identity, stored_on, union, values_at
from parerg.linalg.periodic import PeriodicRows, phases
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole
from parerg.methods.contract import Monitor, State, Stored, once, read_part
from parerg.methods.spectra.ldos import BATCH, allowed_residual
from parerg.numerics.kmesh import Mesh
from parerg.parallel.comm import collective_errors
from parerg.parallel.failures import callback_errors
from parerg.parallel.runtime import MPI

SelfEnergy = Callable[[complex], Any]

TASK = "Green's function"


class ChannelGreen(NamedTuple):
    """One channel's G at each energy: on the pattern and among the sites, where asked for."""

    matrices: list[Rows] | None
    blocks: np.ndarray | None


@dataclass(frozen=True, eq=False)
class GreensFunction:
    """The result of `parerg.green`, whose docstring defines each field."""

    energies: np.ndarray
    sites: np.ndarray | None
    residuals: np.ndarray
    channels: list[ChannelGreen] = field(repr=False)
    resumed: bool
    units: str | None
    warnings: list[str]

    @property
    def matrices(self) -> list[Rows] | None:
        """G on the pattern at each energy, as this rank's rows."""
        return self._only_channel("matrices").matrices

    @property
    def blocks(self) -> np.ndarray | None:
        """G among the sites, of the shape (energies, sites, sites)."""
        return self._only_channel("blocks").blocks

    def gather(self, matrix: Rows) -> sparse.csr_matrix:
        """Return the whole of one of the `matrices`, on every rank. Collective."""
        return whole(matrix)

    def _only_channel(self, name: str) -> ChannelGreen:
        if len(self.channels) > 1:
            raise ValueError(f"each channel has its own: use channels[k].{name}")
        return self.channels[0]


@dataclass(frozen=True, eq=False)
class GreenJob:
    """A job with the complex `energies`, and the `sites` if a block is asked for."""

    job: Job
    energies: np.ndarray
    sites: np.ndarray | None

    @classmethod
    def of(cls, job: Job, energies: Any, sites: Any) -> GreenJob:
        """Check the caller's arguments. Collective."""
        with collective_errors(job.comm):
            asked = cls(job, checked_energies(energies, complex), _checked_sites(sites, job.n))
        check_alike(job.comm, asked.options)
        return asked

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that are not the job's, as JSON."""
        sites = None if self.sites is None else self.sites.tolist()
        return {"energies": self.energies.view(float).reshape(-1, 2).tolist(), "sites": sites}

    @classmethod
    def from_state(cls, stored: Stored, comm: MPI.Comm) -> GreenJob:
        """Return the problem of a checkpoint."""
        options = stored.meta["options"]
        energies = [complex(*parts) for parts in options["energies"]]
        return cls.of(Job.from_state(stored, comm), energies, options["sites"])

    def wanted(self, channel: int) -> Rows | None:
        """Return the pattern on which a channel's G is asked for, if any."""
        job, H = self.job, self.job.H[channel]
        if job.pattern or self.sites is not None:
            return job.pattern
        return union([H, identity(H), *filter(None, [job.overlap(channel)])])


def _checked_sites(sites: Any, n: int) -> np.ndarray | None:
    if sites is None:
        return None
    listed = list(sites) if isinstance(sites, Iterable) else [sites]
    found = np.array(listed if all(map(np.isscalar, listed)) else [None])
    if found.dtype.kind not in "iu" or not ((found >= 0) & (found < n)).all():
        raise InputError(
            f"sites must list one or more orbitals from 0 to {n - 1}, not {sites!r:.60}"
        )
    return found.astype(np.int64)


def compute_green(
    asked: GreenJob, supervision: Supervision, self_energy: SelfEnergy | None = None
) -> GreensFunction:
    """Return G at all energies. Collective; raises `Stopped` as `Supervision.run` does."""
    job = asked.job
    check_alike(job.comm, self_energy is None)
    with collective_errors(job.comm):
        if not (self_energy is None or callable(self_energy)):
            raise InputError("self_energy must be a function that takes z and returns a matrix")
    if self_energy:  # The function may be collective, unless the caller divides the ranks.
        job = replace(job, options=replace(job.options, teams=job.options.teams or 1))
        asked = replace(asked, job=job)

    def problem() -> State:
        # No file can hold the function, but its first value tells most functions apart.
        state = job.to_state("green", **asked.options, self_energy=self_energy is not None)
        if self_energy:
            first = _evaluated(self_energy, asked.energies[0], job.H[0], len(job.H))
            for k, sigma in enumerate(first):
                rounded = sigma.with_values(sigma.local.data.astype(np.complex64))
                state.arrays.update(pack_rows(f"self_energy/{k}", rounded))
        return state

    def work(monitor: Monitor) -> _Sums:
        sums = _Sums(asked, monitor.partial)
        _Sweep(asked, self_energy, sums).run(monitor)
        return sums

    sums, resumed = supervision.run(
        problem, work, _Sums.state, lambda stored: _Sums(asked, stored), job.comm
    )
    channels = [
        ChannelGreen(
            None if pattern is None else [pattern.with_values(own) for own in values],
            None if asked.sites is None else blocks,
        )
        for pattern, values, blocks in zip(sums.patterns, sums.values, sums.blocks, strict=True)
    ]
    return GreensFunction(
        asked.energies, asked.sites, sums.residuals, channels, resumed, job.units, job.warnings
    )


class _Sums:
    """G, summed over the k-points that are `done`. `values[c][j]` lie on `patterns[c]`.

    A task is a batch of energies for one k-point and channel. G(-k) is not G(k)'s transpose where
    a self-energy is not symmetric, so the mesh is never halved.
    """

    def __init__(self, asked: GreenJob, stored: Stored | None) -> None:
        job, count = asked.job, len(asked.energies)
        self._comm, options = job.comm, job.options
        self.mesh = Mesh.of(options.kmesh or (1, 1, 1), False, options.kshift)
        self.shape = math.ceil(count / BATCH), len(self.mesh), len(job.H)
        self.patterns = [asked.wanted(channel) for channel in range(len(job.H))]
        sizes = [0 if pattern is None else pattern.local.nnz for pattern in self.patterns]
        self.values = [np.zeros((count, size), complex) for size in sizes]
        sites = 0 if asked.sites is None else len(asked.sites)
        self.blocks = np.zeros((len(job.H), count, sites, sites), complex)
        self.residuals, self.done = np.zeros(count), np.zeros(math.prod(self.shape), bool)
        if stored:
            for c, size in enumerate(sizes):
                self.values[c][:] = read_part(f"values/{c}", stored, size, job.comm).T
            self.blocks[:] = stored.read("blocks").reshape(self.blocks.shape)
            self.residuals[:] = stored.read("residuals")
            self.done[:] = stored.read("done")

    def state(self) -> State:
        small = {"blocks": self.blocks.ravel(), "residuals": self.residuals}
        small["done"] = self.done.view(np.uint8)
        arrays = {f"values/{c}": np.ascontiguousarray(own.T) for c, own in enumerate(self.values)}
        return State({}, arrays | {name: once(a, self._comm) for name, a in small.items()})


class _Found(NamedTuple):
    """One task's share of the sums. The `values` have a column for each energy."""

    values: np.ndarray
    blocks: np.ndarray
    residuals: np.ndarray


class _Sweep:
    """The work of one team. It keeps the last self-energies and the last pencil."""

    def __init__(self, asked: GreenJob, self_energy: SelfEnergy | None, sums: _Sums) -> None:
        self._asked, self._function, self._sums = asked, self_energy, sums
        self._tasks = tasks = Tasks(asked.job, len(sums.done))
        self._pencils, self._points = tasks.pencils, sums.mesh.points
        self._wanted = [pattern and tasks.copied(pattern) for pattern in sums.patterns]
        # The entries beyond those of H and S that the pencil needs. They only ever grow.
        self._extra = [
            A and _symmetric(bloch_sum(A, np.zeros(3))) if asked.job.pattern else None
            for A in self._wanted
        ]
        self._two_sided = False
        self._sigmas: tuple[int, list[list[Rows]]] = -1, []
        self._last: tuple[tuple[int, int], Pencil] | None = None

    def run(self, monitor: Monitor) -> None:
        """Do all tasks that are left. Collective on all ranks."""
        sums, teams = self._sums, self._tasks.teams

        def collect(results: dict[int, _Found], finished: dict[int, int]) -> None:
            small = teams.collected({task: found[1:] for task, found in results.items()})
            for task, team in sorted(finished.items()):
                part, _, channel = self._place(task)
                own = results[task].values if task in results else None
                teams.add(sums.values[channel][part].T, own, [team])
                sums.blocks[channel, part] += small[task][0]
                sums.residuals[part] = np.maximum(sums.residuals[part], small[task][1])

        self._tasks.run(TASK, sums.done, self._work, collect, sums.state, monitor)

    def _place(self, task: int) -> tuple[slice, int, int]:
        """Return a task's energies, k-point and channel."""
        batch, point, channel = map(int, np.unravel_index(task, self._sums.shape))
        return slice(batch * BATCH, (batch + 1) * BATCH), point, channel

    def _work(self, task: int) -> _Found:
        part, point, channel = self._place(task)
        z, sites, wanted = self._asked.energies[part], self._asked.sites, self._wanted[channel]
        # The kernels work above the axis. Below it, G(z)* = (z* S - H - Sigma(z)*)^-1.
        below = z.imag < 0
        sigmas = self._self_energies(part, channel)
        sigmas = [A.adjoint() if flip else A for A, flip in zip(sigmas, below, strict=False)]
        pencil, above = self._pencil(point, channel, sigmas), np.where(below, z.conj(), z)
        sigma = np.array([stored_on(A, pencil.pattern).local.data for A in sigmas], complex)
        # Pivots are tried for a residual above tol / 10, since G's error may be ten times as large.
        good, size = self._tasks.tol / 10, 0 if sites is None else len(sites)
        values = np.zeros((wanted.local.nnz if wanted else 0, len(z)), complex)
        blocks, residuals = np.zeros((len(z), size, size), complex), np.zeros(len(z))
        if wanted:
            found = on_pattern(pencil, above, good, sigma if sigmas else None)
            residuals = self._checked(found, z, pencil)
            for j, own in enumerate(found.values):
                G = pencil.pattern.with_values(own)
                values[:, j] = _at_entries(
                    G.adjoint() if below[j] else G, wanted, self._points[point]
                )
        if sites is not None:
            for j, energy in enumerate(above):
                found = among(pencil, energy, sites, good, sigma[j] if sigmas else None)
                residuals[j] = max(residuals[j], *self._checked(found, z[j : j + 1], pencil))
                blocks[j] = found.values[0].conj().T if below[j] else found.values[0]
        weight = self._sums.mesh.weights[point]
        return _Found(weight * values, weight * blocks, residuals)

    def _self_energies(self, part: slice, channel: int) -> list[Rows]:
        """Return Sigma at each energy of a batch. All k-points and channels share one call."""
        if self._function and self._sigmas[0] != part.start:
            like, channels = self._tasks.H[0], len(self._tasks.H)
            energies = self._asked.energies[part]
            found = [_evaluated(self._function, z, like, channels) for z in energies]
            self._sigmas = part.start, found
        return [own[channel % len(own)] for own in self._sigmas[1]]

    def _pencil(self, point: int, channel: int, sigmas: list[Rows]) -> Pencil:
        """Return a pencil that has room for the self-energies, and two sides if they need them."""
        comm = self._tasks.teams.comm
        if sigmas:
            old = self._extra[channel]
            new = self._extra[channel] = _symmetric(union([*sigmas, *filter(None, [old])]))
            lopsided = any([(A.local != A.adjoint().local.conj()).nnz for A in sigmas])
            grown = old is None or new.local.nnz > old.local.nnz
            lopsided = comm.allreduce(lopsided, op=MPI.LOR) and not self._two_sided
            if comm.allreduce(grown, op=MPI.LOR) or lopsided:
                self._two_sided, self._last = self._two_sided or lopsided, None
        if self._last is None or self._last[0] != (point, channel):
            H, S = self._tasks.at(self._points[point], channel)
            pattern = union([H, identity(H), *filter(None, [S, self._extra[channel]])])
            H = H.with_values(H.local.data.astype(complex)) if self._two_sided else H
            self._last = None
            self._last = (point, channel), self._pencils.of(H, S, self._tasks.tol, pattern)
        return self._last[1]

    def _checked(self, found: Entries, z: np.ndarray, pencil: Pencil) -> np.ndarray:
        """Return the residuals, unless one shows that G is lost in rounding.

        Rounding H moves an eigenvalue, and so changes G by that shift times G's own size. That is
        checked too, since a residual can vanish by chance.
        """
        shift = EPSILON * (pencil.scale.half_width + abs(pencil.scale.origin))
        errors = np.maximum(found.residuals, shift * found.largest)
        for energy, error in zip(z, errors, strict=True):
            if error <= allowed_residual(self._tasks.tol):
                continue
            if self._two_sided and not energy.imag:
                raise InputError(
                    f"G cannot be found at the real energy {energy.real:.12g}. Either it lies on "
                    "an eigenvalue or too near one, or the self-energy couples orbitals of just "
                    "that energy in one direction only: give it an imaginary part"
                )
            if not energy.imag:
                raise InputError(
                    f"the real energy {energy.real:.12g} lies on an eigenvalue or too near one, "
                    "so G has no finite value there: give it an imaginary part"
                )
            raise AccuracyError(
                f"rounding spoils G at z = {energy:.12g} (residual {error:.1e}): move z further "
                "from the real axis, or loosen tol"
            )
        return found.residuals


def _evaluated(function: SelfEnergy, z: complex, like: Rows, channels: int) -> list[Rows]:
    """Return the checked self-energy, one for all channels or one for each. Collective."""
    comm, name = like.comm, f"the self-energy at z = {z:.12g}"
    with callback_errors(comm, f"self_energy({z:.12g})"):
        returned = function(complex(z))
    named = named_matrices(returned, name, comm) or [(None, name)]
    if len(named) not in (1, channels):
        raise InputError(f"{name} has {len(named)} matrices, but H has {channels}")
    if comm.allreduce(any(isinstance(A, PeriodicRows) for A, _ in named), op=MPI.LOR):
        raise InputError(f"{name} must act within one cell")
    matrices = [distributed(A, label, comm, like) for A, label in named]
    for A, (_, label) in zip(matrices, named, strict=True):
        # Unlike H, a self-energy may be as small as it likes.
        check_finite(A.with_values(np.where(abs(A.local.data) < 1, 1, A.local.data)), label)
    return matrices


def _symmetric(A: Rows) -> Rows:
    """Return the pattern of A and of its transpose. Collective."""
    return union([A, A.with_values(np.ones(A.local.nnz)).adjoint()])


def _at_entries(G: Rows, wanted: Rows, k: np.ndarray) -> np.ndarray:
    """Return G(k) exp(-2 pi i k.R) at the entries of `wanted`, which may couple cells at R."""
    if not isinstance(wanted, PeriodicRows):
        return values_at(G, wanted)
    folded, place = wanted.folded
    return values_at(G, folded)[place] * phases(-wanted.shifts @ k)[wanted.blocks()[0]]

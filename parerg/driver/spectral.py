"""What `dos`, `ldos` and `green` share: their arguments, and the matrices that they go through.

A job has one matrix for each k-point and channel. They are numbered k-point by k-point, and within
each channel by channel.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Complex, Real
from typing import Any

import numpy as np

from parerg.driver.call import check_names
from parerg.driver.job import Job, prepare
from parerg.driver.tasks import Tasks, bloch_sum
from parerg.errors import InputError, ParergError
from parerg.greens.pencil import Pencil
from parerg.linalg.patterns import identity, union
from parerg.linalg.rows import Rows
from parerg.linalg.selinv.native import LANES
from parerg.parallel.teams import Teams
from parerg.reuse import Reuse

# The arguments of `parerg.solve` that describe the matrices and the ranks.
MATRIX_ARGUMENTS = ("spin_degeneracy", "weights", "kmesh", "kshift", "tol", "units", "teams")
# Those that fill the states. They are taken, so that one dictionary serves all calls.
COUNT_ARGUMENTS = ("electrons", "filling", "mu")
FILLING_ARGUMENTS = (*COUNT_ARGUMENTS, "kT", "smearing", "moment")

# Seconds outside the kernels: for each pencil, and for each entry of its pattern at each energy.
PER_PENCIL, PER_BATCH, PER_ENTRY = 3e-3, 3e-4, 1.5e-8


def unfilled(function: str, H: Any, S: Any, given: dict[str, Any], *more: str, **own: Any) -> Job:
    """Return the job of a call that needs no count of electrons. Collective.

    `given` are its keyword arguments, among which `more` are allowed too.
    """
    check_names(function, given, (*MATRIX_ARGUMENTS, *FILLING_ARGUMENTS, *more))
    return prepare(H, S, **with_any_count(given), **own)


def with_any_count(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options, with a Fermi level if they have no count, since a job must have one."""
    has_count = any(options.get(name) is not None for name in COUNT_ARGUMENTS)
    return options if has_count else options | {"mu": 0.0}


def checked_energies(energies: Any, kind: type = float) -> np.ndarray:
    """Return one energy or several as an array of `kind`, float or complex."""
    energies = energies.tolist() if isinstance(energies, np.ndarray) else energies
    listed = list(energies) if isinstance(energies, Iterable) else [energies]
    number = Real if kind is float else Complex
    if not (listed and all(isinstance(e, number) and _is_finite(e) for e in listed)):
        what = "finite real numbers" if kind is float else "finite numbers"
        raise InputError(f"the energies must be one or more {what}, not {energies!r:.60}")
    return np.array(listed, kind)


def _is_finite(number: Any) -> bool:
    return bool(abs(number) <= 1e100)


def check_request(energies: Any, broadening: Any) -> tuple[np.ndarray, float]:
    """Return the real energies and the broadening as numbers."""
    values = checked_energies(energies)
    if not (isinstance(broadening, Real) and 1e-100 <= float(broadening) <= 1e100):
        raise InputError(f"the broadening must be a positive number, not {broadening!r}")
    return values, float(broadening)


def mesh_of(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Return the k-points and their weights. A job without a mesh has Gamma alone."""
    return (job.mesh.points, job.mesh.weights) if job.mesh else (np.zeros((1, 3)), np.ones(1))


def full_states(job: Job) -> np.ndarray:
    """Return the electrons of a cell that a full state of each matrix stands for."""
    return np.outer(mesh_of(job)[1], job.weights).ravel()


def add_from_teams(
    teams: Teams, results: dict[int, np.ndarray], finished: dict[int, int], into: Any
) -> None:
    """Add each finished task's result to the array `into(task)`, as `Tasks.run` collects them.

    The first axis of a result is divided among a team, and that of the array among all ranks.
    """
    for task, team in sorted(finished.items()):
        teams.add(into(task), results.get(task), [team])


class SparseMatrices:
    """A job's matrices by their numbers, each divided among the ranks of a team.

    The pencils' pattern has the entries of the `observables` too, which are listed by channel. The
    other arguments are those of `Tasks`. The ranks divide at the first use of `tasks` or `teams`,
    which is collective on all. After that, the methods are collective on a team.
    """

    def __init__(
        self,
        job: Job,
        most_tasks: int,
        observables: Sequence[Sequence[Rows]] = (),
        reuse: Reuse | None = None,
        factors: bool = True,
    ) -> None:
        self._job, self._points, self._channels = job, mesh_of(job)[0], len(job.H)
        self.count, self._observables = len(self._points) * self._channels, observables
        self._divide = lambda: Tasks(job, most_tasks, reuse=reuse, factors=factors)
        self._last: tuple[int, Pencil] | None = None

    @cached_property
    def tasks(self) -> Tasks:
        """The loop over the tasks. To choose its teams it may have to order the pattern."""
        tasks = self._divide()
        self._observables = [list(map(tasks.copied, own)) for own in self._observables]
        return tasks

    @property
    def teams(self) -> Teams:
        """The teams of the `tasks`."""
        return self.tasks.teams

    def place(self, matrix: int) -> tuple[np.ndarray, int]:
        """Return a matrix's k-point and channel."""
        point, channel = divmod(matrix, self._channels)
        return self._points[point], channel

    def observables(self, matrix: int) -> list[Rows]:
        """Return the observables at a matrix's k-point."""
        k, channel = self.place(matrix)
        return [bloch_sum(own[channel % len(own)], k) for own in self._observables]

    def pencil(self, matrix: int) -> Pencil:
        """Return a matrix's pencil. The last one is kept."""
        if self._last is None or self._last[0] != matrix:
            self._last, pattern = None, None
            if self._observables:
                H, S = self.tasks.at(*self.place(matrix))
                pattern = union([H, identity(H), *filter(None, [S]), *self.observables(matrix)])
            self._last = matrix, self.tasks.pencil(*self.place(matrix), pattern)
        return self._last[1]

    def inversion_seconds(self, energies: int, to_beat: float) -> float:
        """Predict the time of G on the pattern at so many energies. Collective on all ranks.

        The pattern is not analysed if even the work outside the kernels takes `to_beat` seconds.
        The time is infinite if the factor does not fit into the memory.
        """
        job, batches = self._job, math.ceil(energies / LANES)
        entries = job.comm.allreduce(bloch_sum(job.H[0], np.zeros(3)).local.nnz) + job.n
        each = PER_PENCIL + batches * PER_BATCH + energies * PER_ENTRY * entries
        if (outside := self.count * each / job.comm.size) >= to_beat:
            return outside
        try:
            with self.teams.apart(lambda: None):
                batch = self.pencil(self.count - 1).orders.plain.work.seconds
        except ParergError as error:
            if type(error) is not ParergError:
                raise
            return math.inf
        return outside + self.count * batches * job.comm.bcast(batch) / self.teams.count

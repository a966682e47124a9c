"""The states nearest mu at each point of a path and in each channel: tasks that teams share."""

from __future__ import annotations

import numpy as np

from parerg.driver.eigenstates import scale_and_rounding
from parerg.driver.job import Job
from parerg.driver.tasks import Tasks, bloch_sum
from parerg.errors import InputError, ParergError
from parerg.greens.eigenpairs import Nearest
from parerg.greens.scale import EPSILON
from parerg.greens.subspace import Eigenpairs
from parerg.methods.contract import Monitor, State, Stored, once
from parerg.methods.dense.bloch import eigenpairs_at
from parerg.methods.spectra.bands import (
    DEGENERATE,
    PointStates,
    by_elimination,
    measured,
    of_spectrum,
)
from parerg.parallel.allocation import small_pages
from parerg.parallel.memory import available
from parerg.parallel.teams import Teams

TITLE = "bands"
# Up to this many orbitals, LAPACK takes no longer than the factors and their bookkeeping do.
SMALL = 300
BYTES_PER_ELEMENT = 16 * 8  # of a dense matrix: H, S, the vectors and LAPACK's work space
# For this share of all states, Lanczos' basis takes as long as LAPACK and as much memory. But no
# rank is given a whole matrix of more orbitals than this, which takes about 1 GB.
MANY_STATES, MOST_FOR_MANY = 1 / 8, 3000


class PathStates:
    """The Fermi level with its `warnings`, and the states of the tasks that are `done`.

    Task p C + c is channel c of C at point p. All ranks hold all, but only their own rows of the
    `vectors`, whose axes are the row, the task and the state.
    """

    def __init__(self, job: Job, points: int, states: int, vectors: bool) -> None:
        tasks, self._H = points * len(job.H), job.H[0]
        self.mu, self.warnings, self.states = 0.0, list[str](), states
        self.done, self.first = np.zeros(tasks, bool), np.zeros(tasks, np.int64)
        self.energies, self.copies = np.zeros((tasks, states)), np.ones((tasks, states))
        self.weights = np.zeros((tasks, len(job.observables), states))
        self.vectors: np.ndarray | None = None
        if vectors:
            need, room = 16 * job.n * tasks * states, available(job.comm).total
            if need > room:
                raise ParergError(
                    f"the vectors take {need / 1e9:.3g} GB, and {room / 1e9:.3g} GB is free: ask "
                    "for fewer points or states, or use more nodes"
                )
            self.vectors = np.zeros((self._H.local.shape[0], tasks, states), complex)

    def __getitem__(self, task: int) -> PointStates:
        first = int(self.first[task])
        return PointStates(self.energies[task], first, self.copies[task], self.weights[task])

    def collect(self, teams: Teams, own: dict[int, PointStates], team_of: dict[int, int]) -> None:
        """Take in the results of this team and of all others, as `Tasks.run` asks. Collective."""
        small = {task: found._replace(vectors=None) for task, found in own.items()}
        for task, found in teams.collected(small).items():
            self.energies[task], self.first[task], self.copies[task], self.weights[task], _ = found
        if self.vectors is None:
            return
        for team in sorted(set(team_of.values())):
            tasks = sorted(task for task in team_of if team_of[task] == team)
            parts = [V for task in tasks if task in own and (V := own[task].vectors) is not None]
            total = np.zeros((len(self.vectors), len(tasks), self.states), complex)
            teams.add(total, np.stack(parts, axis=1) if parts else None, [team])
            self.vectors[:, tasks] = total

    def to_state(self) -> State:
        """Return all that is known, for a checkpoint."""
        shared: dict[str, np.ndarray] = {"energies": self.energies, "first": self.first}
        shared["done"] = self.done.astype(np.uint8)
        if self.weights.size:
            shared |= {"copies": self.copies, "weights": self.weights}
        arrays = {name: once(array, self._H.comm) for name, array in shared.items()}
        if self.vectors is not None:
            arrays["vectors"] = self.vectors
        return State({"mu": self.mu, "warnings_of_mu": self.warnings, "any_order": True}, arrays)

    def read(self, stored: Stored) -> None:
        """Take over what `to_state` has saved. The first checkpoints hold only the tasks that are
        done, which they did in order."""
        self.mu, self.warnings = stored.meta["mu"], stored.meta["warnings_of_mu"]
        saved = slice(stored.length("first"))
        self.energies[saved], self.first[saved] = stored.read("energies"), stored.read("first")
        self.done[saved] = stored.read("done") if "any_order" in stored.meta else True
        if self.weights.size:
            self.copies, self.weights = stored.read("copies"), stored.read("weights")
        if self.vectors is not None:
            self.vectors = stored.read("vectors", self._H.start, self._H.start + len(self.vectors))


def diagonalises(job: Job, states: int) -> bool:
    """Return whether each k-point is diagonalised whole, to find so many states. Collective."""
    if job.options.method == "dense" or (job.options.overlap_cutoff and job.S):
        return True
    many = MANY_STATES * job.n <= states and job.n <= MOST_FOR_MANY
    if job.options.method == "poles" or not (job.n <= SMALL or many):
        return False
    scale, rounding = scale_and_rounding(job)
    return rounding <= DEGENERATE * scale.half_width  # A high wall would split degenerate sets.


def blurred(job: Job, states: int) -> str | None:
    """Return a warning if a diagonalisation that was asked for loses digits. Collective."""
    if not diagonalises(job, states):
        return None
    scale, rounding = scale_and_rounding(job)
    if rounding <= max(job.options.tol**0.5, DEGENERATE) * scale.half_width:
        return None
    return (
        f"H has entries so far above the others that diagonalising may move the bands by "
        f"{rounding:.1e}: use method poles, without an overlap cut-off"
    )


def set_width(job: Job) -> float:
    """Return the distance within which eigenvalues are degenerate. Collective.

    It is one for the whole path, since H(k) may vanish just where bands touch.
    """
    scale, _ = scale_and_rounding(job)
    return max(DEGENERATE * scale.half_width, 1024 * EPSILON * abs(scale.origin))


@small_pages()
def find_states(job: Job, k: np.ndarray, found: PathStates, monitor: Monitor) -> None:
    """Do the tasks that are left. Each team takes a stretch of the path. Collective."""
    dense, channels = diagonalises(job, found.states), len(job.H)
    if dense:
        _check_room_to_diagonalise(job)
    tasks = Tasks(job, int((~found.done).sum()), alone=dense)
    observables = [[tasks.copied(A) for A in own] for own in job.observables.values()]
    vectors = found.vectors is not None
    width = set_width(job) if observables or vectors else None
    neighbours: dict[int, np.ndarray] = {}  # each channel's vectors at the team's last point

    def work(task: int) -> PointStates:
        p, c = divmod(task, channels)
        if dense:
            states = _by_diagonalising(tasks, k[p], c, found)
        else:
            pencil, start = tasks.pencil(k[p], c), neighbours.pop(c, None)
            states = by_elimination(pencil, found.mu, found.states, tasks.tol, width, start)
            neighbours[c] = states.pairs.vectors
        at_k = [bloch_sum(own[c % len(own)], k[p]) for own in observables]
        return measured(states, tasks.H[c], at_k, width, vectors)

    def collect(own: dict[int, PointStates], team_of: dict[int, int]) -> None:
        found.collect(tasks.teams, own, team_of)

    tasks.run(TITLE, found.done, work, collect, found.to_state, monitor)


def _check_room_to_diagonalise(job: Job) -> None:
    need, room = BYTES_PER_ELEMENT * job.n**2, available(job.comm)
    if need > min(room.one_rank, room.total / job.comm.size):
        raise ParergError(
            f"diagonalising {job.n} orbitals takes {need / 1e9:.3g} GB on each rank, and "
            f"{room.total / 1e9:.3g} GB is free for all: use method poles, or fewer ranks"
        )


def _by_diagonalising(tasks: Tasks, k: np.ndarray, channel: int, found: PathStates) -> Nearest:
    S, cutoff = (
        tasks.S[channel % len(tasks.S)] if tasks.S else None,
        tasks.job.options.overlap_cutoff,
    )
    energies, V, _ = eigenpairs_at(tasks.H[channel], S, k, cutoff, tasks.tol)
    if len(energies) < found.states:
        raise InputError(
            f"the overlap's cut-off leaves {len(energies)} states at a k-point of the path, and "
            f"{found.states} are asked for"
        )
    return of_spectrum(Eigenpairs(energies, V), found.mu, found.states, tasks.tol)

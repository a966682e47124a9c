"""What every method takes, reports and returns.

A method is a function `run(problem, monitor) -> Solution`, called on all ranks. It knows
nothing of spin: a state holds the weight of its channel.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from parerg.greens.subspace import Eigenpairs as Eigenpairs
from parerg.linalg.rows import Rows
from parerg.parallel.memory import Memory, available, on_nodes_like_this
from parerg.parallel.runtime import MPI
from parerg.reuse import Reuse


@dataclass(frozen=True)
class Channel:
    """One Hamiltonian among those that share a Fermi level.

    H and S are checked, exactly Hermitian, and complex only if the method takes that.
    `pattern` is symmetric and holds the entries of H, of S and of the diagonal; its values mean
    nothing. All three are divided among the ranks alike. `weight` is the electrons that a full
    state holds.
    """

    H: Rows
    S: Rows | None
    pattern: Rows
    weight: float


@dataclass(frozen=True)
class PaperParameters:
    """The settings of the paper's methods. None asks for the default."""

    beta0: float | None = None
    q: float | None = None
    order: int | None = None
    cut: float | None = None
    max_levels: int | None = None
    radius: int | None = None


@dataclass(frozen=True)
class Problem:
    """Exactly one of `electrons` and `mu` is given.

    `states` asks for that many eigenpairs nearest the Fermi level in each channel. A method may
    keep in `reuse` whatever speeds up the next, similar problem, and must check that it still
    holds. `smearing` names one of `numerics.smearing.SMEARINGS`, of width `kT`. The directions
    in which S, scaled to a unit diagonal, is below `overlap_cutoff` are left out. `teams` is the
    number of groups into which the ranks divide, or None for the method to choose.

    Two fields serve estimates alone: `planned_ranks` asks for the cost on so many ranks, and each
    channel stands for so many k-`points`.
    """

    channels: tuple[Channel, ...]
    electrons: float | None
    mu: float | None
    kT: float
    tol: float
    energy_density: bool = False
    states: int = 0
    paper: PaperParameters = PaperParameters()
    reuse: Reuse = field(default_factory=Reuse)
    engine: str = "auto"
    smearing: str = "fermi"
    overlap_cutoff: float | None = None
    teams: int | None = None
    planned_ranks: int | None = None
    points: int = 1

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that solve it."""
        return self.channels[0].H.comm

    @property
    def ranks(self) -> int:
        """The number of ranks for which an estimate is made."""
        return self.planned_ranks or self.comm.size

    def room(self) -> Memory:
        """Return the memory that is free for those ranks. Collective."""
        return (
            available(self.comm)
            if self.ranks == self.comm.size
            else on_nodes_like_this(self.comm, self.ranks)
        )

    @property
    def capacity(self) -> float:
        """The electrons in a full band."""
        return sum(channel.weight * channel.H.n for channel in self.channels)


@dataclass(frozen=True)
class Level:
    """One step of the zoom.

    `dim` is the dimension of its space, `order` that of its series (0 for a diagonalisation),
    `fill` the stored fraction of its matrix, and `contribution` what it adds to the band energy.
    """

    index: int
    dim: int
    order: int
    fill: float
    contribution: float
    seconds: float

    def to_json(self) -> dict[str, Any]:
        """Under the keys of the JSON output, of results and of checkpoints."""
        return {
            "index": self.index,
            "dim": self.dim,
            "order": self.order,
            "fill": self.fill,
            "contribution": self.contribution,
            "seconds": self.seconds,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Level:
        """The inverse of `to_json`."""
        keys = "index", "dim", "order", "fill", "contribution", "seconds"
        return cls(*(stored[key] for key in keys))


@dataclass(frozen=True)
class Solution:
    """A method's answer. Lists have one item for each channel.

    `density` holds rho, with occupations from 0 to 1, on the channel's `pattern`, and
    `energy_density` the sum of f(e) e |psi><psi| there. `error` bounds the error of the band
    energy, weights included, or is None where the method promises nothing. `entropy` is
    weighted too, in units of k. `staircase` is a pair of ascending arrays: energies, and the
    electrons that fit below each.
    """

    density: list[Rows]
    mu: float
    levels: list[Level]
    error: float | None
    converged: bool = True
    homo: float | None = None
    lumo: float | None = None
    entropy: float = 0.0
    energy_density: list[Rows] | None = None
    eigenpairs: list[Eigenpairs] | None = None
    staircase: tuple[np.ndarray, np.ndarray] | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Estimate:
    """The predicted cost of a run: wall-clock seconds, and peak bytes in all and on one rank.

    The ranks would divide into so many `teams`, and more than `useful_ranks` would gain little. It
    is None where the method has no model of that. A method that may leave the band edges or mu
    open says that the run will be `complete` if it expects to find them.
    """

    seconds: float
    bytes_total: float
    bytes_per_rank: float
    teams: int = 1
    useful_ranks: int | None = None
    complete: bool = False


@dataclass
class Rival:
    """The record of a `Reuse` that has the `seconds` of the best method that `auto` knows so far.

    An estimate may spend a share of them to become more exact.
    """

    seconds: float = 0.0


@dataclass(frozen=True)
class State:
    """Something to save, in a form that any number of ranks can read back.

    `meta` is JSON and the same on all ranks. Each of `arrays` is this rank's piece, perhaps
    empty, of an array whose pieces join along the first axis in rank order. Names may hold "/".
    """

    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Stored(Protocol):
    """A saved `State`, already verified. Reading is not collective."""

    @property
    def meta(self) -> dict[str, Any]:
        """The state's `meta`."""

    def length(self, name: str) -> int:
        """The length of the joined array."""

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A range of the joined array."""


def once(array: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """This rank's piece, for a `State`, of an array that all ranks hold."""
    return array if comm.rank == 0 else array[:0]


def read_part(name: str, stored: Stored, length: int, comm: MPI.Comm) -> np.ndarray:
    """`length` items, after those that the ranks before this one read. Collective."""
    start = sum(comm.allgather(int(length))[: comm.rank])
    return stored.read(name, start, start + int(length))


class Monitor:
    """Watches a method. This one has nothing saved and ignores what it hears.

    All calls are collective, and `tick` and `level` may raise `Stopped`. `saved` has the levels
    that an earlier run finished, from level 0 on, and `partial` its progress inside the next.
    """

    saved: Sequence[tuple[Level, Stored]] = ()
    partial: Stored | None = None

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        """`fraction` of `task` is done. `state` gives the progress inside the current level.

        Methods tick about once a second or more often. `state` is collective.
        """

    def level(self, level: Level, state: Callable[[], State]) -> None:
        """A level is finished. It replaces any partial state and all levels from its index on."""

    def restart(self, reason: str) -> None:
        """The method starts again from level 0, so all that it reported is void."""

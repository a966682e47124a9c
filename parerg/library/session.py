"""The solves of one group of ranks, and all that is kept from one to the next."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from parerg.errors import AccuracyError, InputError
from parerg.library.routing import Pattern, Routing
from parerg.library.settings import Settings
from parerg.linalg.rows import Rows
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI
from parerg.reuse import Reuse
from parerg.solve import solve

NUMBERS = ("mu", "electrons", "band_energy", "free_energy", "entropy", "error_estimate")


class Piece(NamedTuple):
    """One rank's entries of a channel's H and S. S is None in an orthonormal basis."""

    channel: int
    weight: float
    pattern: Pattern
    H: np.ndarray
    S: np.ndarray | None


@dataclass(frozen=True)
class Matrices:
    """The host's matrices as `parerg.solve` takes them, and what it took to route them."""

    H: list[Rows]
    S: list[Rows]
    weights: list[float]
    routing: Routing
    is_complex: bool
    new_pattern: bool
    seconds: float


class Answer(NamedTuple):
    """The `NUMBERS` by name, and rho and W for each of this rank's pieces, in the host's order."""

    numbers: dict[str, float]
    rho: list[np.ndarray]
    W: list[np.ndarray]
    warnings: list[str]


class Session:
    """Solves on a copy of the host's communicator. All methods are collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.settings = on_root(comm, Settings.from_environment)
        self.comm = cast(MPI.Intracomm, comm.Dup())
        self.comm.Set_errhandler(MPI.ERRORS_RETURN)
        self.reuse = Reuse()
        self._routing: Routing | None = None
        self._steps = 0

    def load(self, pieces: Sequence[Piece]) -> Matrices:
        """Return the matrices of which this rank holds `pieces`, with the channels in order."""
        began = time.perf_counter()
        n, weights, has_overlap, is_complex = self._agree_on(pieces)
        index = {channel: k for k, channel in enumerate(weights)}
        held = {index[piece.channel]: piece.pattern for piece in pieces}
        routing = self._routing
        same = routing is not None and routing.serves(n, len(weights), held)
        new_pattern = not self.comm.allreduce(same, op=MPI.LAND)
        if new_pattern or routing is None:
            routing = self._routing = None  # Its memory is free for the new one.
            routing = self._routing = Routing(self.comm, n, len(weights), held)
        dtype = complex if is_complex else float
        H = routing.to_rows([piece.H for piece in pieces], dtype)
        S = []
        if has_overlap:
            S = routing.to_rows([piece.S for piece in pieces if piece.S is not None], dtype)
        seconds = time.perf_counter() - began
        return Matrices(H, S, list(weights.values()), routing, is_complex, new_pattern, seconds)

    def solve(self, matrices: Matrices, **options: Any) -> Answer:
        """Return the answer of `parerg.solve` with these options. Raises unless it converges."""
        self._steps += 1
        options = options | self.settings.overrides | {"weights": matrices.weights}
        self.settings.dump(self._steps, matrices.H, matrices.S, options)
        began = time.perf_counter()
        result = solve(
            matrices.H, matrices.S, **options, energy_density=True, reuse=self.reuse, comm=self.comm
        )
        solved = time.perf_counter()
        if not result.converged:
            causes = [f"method {result.method} has not converged", *result.warnings]
            raise AccuracyError("; ".join(causes))
        dtype = complex if matrices.is_complex else float
        rho = matrices.routing.to_host([each.density for each in result.channels], dtype)
        W = matrices.routing.to_host(
            [cast(Rows, each.energy_density) for each in result.channels], dtype
        )
        numbers = {name: getattr(result, name) for name in NUMBERS}
        record = {
            "step": self._steps,
            "n": result.n,
            "channels": len(result.channels),
            "method": result.method,
            **numbers,
            "new_pattern": matrices.new_pattern,
            "seconds": {
                "solve": solved - began,
                "bridge": matrices.seconds + time.perf_counter() - solved,
            },
            "warnings": result.warnings,
        }
        self.settings.log(self.comm, record)
        return Answer(numbers, rho, W, result.warnings)

    def close(self) -> None:
        """Free the memory and the communicator."""
        self.reuse.clear()
        self._routing = None
        self.comm.Free()

    def _agree_on(self, pieces: Sequence[Piece]) -> tuple[int, dict[int, float], bool, bool]:
        """Return n, each channel's weight, whether there is an S, and whether H is complex."""
        own = {
            (x.channel, x.weight, x.pattern.n, x.S is not None, x.H.dtype.kind, len(x.H) > 0)
            for x in pieces
        }
        told = set().union(*self.comm.allgather(own))
        if not told:
            raise InputError("no rank has given any matrices since the last solve")
        channels, weights, sizes, overlaps, kinds, filled = zip(*told, strict=True)
        if len(set(sizes)) > 1 or sizes[0] < 1:
            listed = " and ".join(map(str, sorted(set(sizes))))
            raise InputError(f"the matrices must have one positive size, not {listed}")
        pairs = sorted(set(zip(channels, weights, strict=True)))
        if len(pairs) > len(set(channels)):
            raise InputError("the ranks give one channel different weights")
        has_overlap = {given for given, counts in zip(overlaps, filled, strict=True) if counts}
        if len(has_overlap) > 1:
            raise InputError("S is given for some of the entries only: give it for all or for none")
        return sizes[0], dict(pairs), True in has_overlap, "c" in kinds


_lasting: dict[tuple[int, ...], Session] = {}


def lasting_session(comm: MPI.Intracomm) -> Session:
    """Return the one session of these ranks, which is never closed. Collective.

    SIESTA frees its handle and its communicators after each geometry, and ABACUS after each step.
    So a session is known by its ranks in the world, which outlive both.
    """
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    members = tuple(MPI.Group.Translate_ranks(group, list(range(comm.size)), world))
    group.Free()
    world.Free()
    if members not in _lasting:
        _lasting[members] = Session(comm)
    return _lasting[members]

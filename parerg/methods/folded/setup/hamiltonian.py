"""Level 0's matrix: a channel in an orthonormal basis, with its rows in a compact order."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.blocks import BlockMatrix
from parerg.linalg.chebyshev.recurrence import Recurrence, recurrence
from parerg.linalg.graph.colouring import ClumpGraph
from parerg.linalg.graph.partition import Renumbering, by_locality
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel
from parerg.methods.folded.engines import Backend
from parerg.methods.folded.error import Thresholds
from parerg.methods.folded.probing.reach import Reach
from parerg.methods.folded.setup.loewdin import InverseRoot, LoewdinBasis, bonding, inverse_root
from parerg.methods.folded.setup.stochastic import stochastic_traces
from parerg.numerics.bounds import spectrum_ends
from parerg.numerics.inverse_sqrt import Iterate
from parerg.parallel.comm import summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI

T = TypeVar("T")

DRIFT = 0.01  # of the spectrum's width: how far H may move before its bounds are found anew
USUAL_STEPS = 8  # of the iteration for S^(-1/2), for the progress bar


@dataclass(frozen=True)
class SetupState:
    """What is saved of a channel's setup: its row order, and its S^(-1/2) so far, in that order."""

    numbering: Renumbering
    root: InverseRoot | Iterate[BlockMatrix] | None = None

    @property
    def fraction(self) -> float:
        """A guess at how far it is."""
        if isinstance(self.root, Iterate):
            return self.root.steps / max(USUAL_STEPS, self.root.steps + 2)
        return 1.0


@dataclass
class OrthogonalHamiltonian:
    """`H` is Z* (H - `origin` S) Z, renumbered, and stored on the wanted entries of rho.

    With an overlap those depend on more entries of the orthonormal rho, which `widen` adds.

    `memo` holds what the next, similar problem may reuse.
    """

    channel: Channel
    numbering: Renumbering
    H: Rows
    origin: float
    basis: LoewdinBasis | None
    memo: dict[str, Any]
    near_the_last: bool = False  # whether `ends` found H close to that of the last problem
    _made: dict[str, Any] = field(default_factory=dict)  # the last of each kind, with its key

    @classmethod
    def build(
        cls,
        channel: Channel,
        backend: Backend,
        origin: float,
        thresholds: Thresholds,
        energy_density: bool,
        memo: dict[str, Any],
        on_step: Callable[[SetupState], None],
        begun: SetupState | None,
    ) -> OrthogonalHamiltonian:
        """Renumber the rows by locality and remove the overlap, as far as `begun` has not."""
        pattern, S = channel.pattern, channel.S
        with phase("Partition"):
            H = patterns.stored_on(channel.H, pattern)
            if begun is None:
                graph = pattern.local.indptr, pattern.local.indices
                order = partial(by_locality, bonding(channel.H, S), backend.ordering)
                begun = SetupState(remembered(memo, "numbering", graph, H.comm, order))
            numbering = begun.numbering
            H = numbering.matrix(H)
        if S is None:
            H = H.with_values(H.local.data - origin * patterns.on_diagonal(H))
            if not energy_density:
                return cls(channel, numbering, H, origin, None, memo)
        with phase("Overlap"):
            key: tuple[np.ndarray, ...] = (numbering.target, np.array(thresholds.drop))
            if S is not None:
                S = numbering.matrix(patterns.stored_on(S, pattern))
                H = H.with_values(H.local.data - origin * S.local.data)
                key += (S.local.indptr, S.local.indices, S.local.data)
            key += (np.array(H.local.dtype.itemsize),)
            settings = thresholds, lambda now: on_step(SetupState(numbering, now)), begun.root
            iterate = partial(inverse_root, backend.matrices, S, H, *settings)
            root = remembered(memo, "root", key, H.comm, iterate)
            if S is not None:
                on_step(SetupState(numbering, root))
            basis = LoewdinBasis(root, H, thresholds, energy_density)
            return cls(channel, numbering, basis.hamiltonian(), origin, basis, memo)

    def widen(self, entries: Sequence[Rows] = (), for_any_rho: bool = True) -> None:
        """Store H also on these `entries`, and on those that are needed `for_any_rho`."""
        if self.basis is not None:
            needed = [self.basis.needed_entries()] if for_any_rho else []
            self.H = patterns.stored_on(self.H, patterns.union([self.H, *entries, *needed]))
            if for_any_rho:  # Probes must keep their distance from these entries too.
                self._made.pop("graph", None)
                self._made.pop("reach", None)

    @property
    def setup(self) -> SetupState:
        """What another run needs to build this without iterating."""
        root = self.basis.root if self.basis and self.channel.S else None
        return SetupState(self.numbering, root)

    def overlap_error(self, mu: float) -> float:
        """Return what the basis' defect D = Z* S Z - 1 may cost in E - mu N. Collective.

        That is g Tr rho (H - mu) D, which is at most g |H - mu| |D| in Frobenius norms.
        """
        if self.basis is None:
            return 0.0
        shifted = self.H.local.data - mu * patterns.on_diagonal(self.H)
        norm = np.sqrt(self.H.comm.allreduce(np.vdot(shifted, shifted).real))
        return float(self.channel.weight * norm * self.basis.root.defect * np.sqrt(self.H.n))

    @cached_property
    def ends(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """An interval inside the spectrum's span, and one around it.

        By Weyl's inequality, those of an earlier H hold when moved by the norm of the change.
        """
        H, old = self.H, self.memo.get("ends")
        if old is not None and old[0] is self.numbering:
            earlier, (bottom, top), (low, high) = old[1:]
            change = patterns.norm(Rows(H.local - earlier, H.cuts, H.comm))
            if change <= DRIFT * (top - bottom):
                self.near_the_last = True
                return (bottom + change, top - change), (low - change, high + change)
        inner, outer = spectrum_ends(H)
        self.memo["ends"] = self.numbering, H.local, inner, outer
        return inner, outer

    def steps(self, bounds: tuple[float, float], engine: str) -> Recurrence:
        """Return Chebyshev's recurrence of H. Collective."""
        return self._kept("steps", bounds, lambda: recurrence(self.H, bounds, engine))

    def traces(
        self, bounds: tuple[float, float], order: int, engine: str, tick: Callable[[], None]
    ) -> np.ndarray:
        """Return stochastic estimates of Tr T_0(H) to Tr T_order(H). Collective."""
        key, known = self._made.get("traces", (None, ()))
        if key != bounds or len(known) <= order:
            known = stochastic_traces(self.H, self.steps(bounds, engine), order, tick)
            self._made["traces"] = bounds, known
        return known[: order + 1].copy()

    def reach(self, bounds: tuple[float, float], series: np.ndarray, engine: str) -> Reach:
        """Return exact columns of a Chebyshev `series` of H. Collective."""
        graph = partial(self._kept, "graph", (), lambda: ClumpGraph(self.H))
        columns = partial(Reach, self.H, graph, self.steps(bounds, engine), series)
        return self._kept("reach", (bounds, series.tobytes()), columns)

    def _kept(self, kind: str, key: object, make: Callable[[], T]) -> T:
        if kind not in self._made or self._made[kind][0] != key:
            self._made[kind] = key, make()
        return self._made[kind][1]

    @cached_property
    def _back(self) -> Renumbering:
        return self.numbering.inverse()

    def trace(self, values: np.ndarray) -> float:
        """The trace of a matrix that is stored like `H`."""
        return self.H.comm.allreduce(float(values[patterns.on_diagonal(self.H)].real.sum()))

    def density(self, values: np.ndarray) -> tuple[Rows, Rows | None]:
        """rho, and the energy-weighted rho if asked for, in the channel's own basis and order."""
        rho, weighted = self.H.with_values(values), None
        if self.basis is not None:
            rho, weighted = self.basis.density(rho)
        if weighted is not None:
            weighted = self._back.matrix(
                rho.with_values(weighted.local.data + self.origin * rho.local.data)
            )
        return self.channel.pattern.with_values(self._back.matrix(rho).local.data), weighted

    def vectors(self, block: np.ndarray) -> np.ndarray:
        """Vectors in the channel's own basis and order."""
        return self._back.array(self.basis.Z.times_vectors(block) if self.basis else block)


def mean_energy(channels: tuple[Channel, ...]) -> float:
    """An energy inside the spectrum. Measuring from it keeps a far zero out of the rounding."""
    sums = np.zeros(2)
    for channel in channels:
        H, S = channel.H, channel.S
        norm = H.local.shape[0] if S is None else patterns.diagonal(S).sum()
        sums += patterns.diagonal(H).sum(), norm
    energy, norm = summed(channels[0].H.comm, sums)
    return float(energy / norm)


def remembered(
    memo: dict[str, Any],
    name: str,
    key: tuple[np.ndarray, ...],
    comm: MPI.Comm,
    make: Callable[[], T],
) -> T:
    """`make()`, or what it gave earlier if `key` is unchanged on all ranks."""
    digest = hashlib.sha1(repr([array.shape for array in key]).encode(), usedforsecurity=False)
    for array in key:
        digest.update(np.ascontiguousarray(array).data)
    if not comm.allreduce(memo.get(name, (None,))[0] == digest.digest(), op=MPI.LAND):
        memo[name] = digest.digest(), make()
    return memo[name][1]

"""Makes pencils that share their orders of elimination and their memory, also from step to step."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from parerg.greens.matrices import Matrices
from parerg.greens.overlap import factorised_overlap
from parerg.greens.pencil import Orders, Pencil, check_room
from parerg.greens.scale import Scale, orbital_scales, scaled
from parerg.linalg.rows import Rows
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.ordering import Ordering
from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.resolvent import Workspace
from parerg.parallel.memory import available
from parerg.parallel.runtime import MPI
from parerg.parallel.teams import Teams
from parerg.reuse import Reuse

# Fresh memory costs about 5% of a run to touch, so a loop keeps its workspace, if all ranks' would
# take less than this share of what is free on one node.
KEPT_SHARE = 0.25


@dataclass
class Eliminations:
    """The record of a `Reuse` that holds the analyses, each pencil's pivots, and the workspace.

    The `orderings` are the same on all ranks. The rest is each team's own.
    """

    orderings: list[Ordering] = field(default_factory=list)
    analyses: list[Analysis] = field(default_factory=list)
    orders: dict[Hashable, Orders] = field(default_factory=dict)
    workspace: Workspace = field(default_factory=Workspace)
    uses: int = 0


def orderings(patterns: Sequence[Rows], reuse: Reuse, ranks: int | None = None) -> list[Ordering]:
    """Return the order of elimination of each pattern, for a run on so many `ranks`.

    All ranks make it together and only once, and `Pencils` find it in `reuse`. Collective.
    """
    kept, found = reuse.record(Eliminations), dict[int, Ordering]()
    for pattern in patterns:
        if id(pattern) not in found:  # The k-points of a mesh all have the same object.
            tried = dict.fromkeys([*found.values(), *kept.orderings])
            known = next((old for old in tried if old.serves(pattern)), None)
            found[id(pattern)] = known or Ordering.of(pattern, ranks)
    kept.orderings = list(dict.fromkeys(found.values()))
    return [found[id(pattern)] for pattern in patterns]


class Pencils:
    """The source of one team's pencils. All calls are collective on that team.

    Pencils with one pattern share its analysis. All share one workspace, so a `Factor` is valid
    only until the next elimination of any of them. Their kernels let the teams meet.
    `frugal` ones save memory by taking one energy at a time.
    """

    def __init__(self, teams: Teams, reuse: Reuse | None = None, frugal: bool = False) -> None:
        self._frugal, self._ranks = frugal, teams.whole.size
        self._kept = Eliminations() if reuse is None else reuse.record(Eliminations)
        self._earlier = [old for old in self._kept.analyses if old.comm == teams.comm]
        self._kept.analyses = []
        self.workspace = self._kept.workspace
        self._pulse = Pulse(teams.comm, teams.meet, teams.clock)

    def of(self, H: Rows, S: Rows | None, tol: float, pattern: Rows | None = None) -> Pencil:
        """Return the pencil of Hermitian H and S, in any units and with orbitals of any norm.

        G is selected on `pattern`, which must be symmetric and hold H's and S's entries and the
        diagonal. A factor that does not fit, and an S that is not positive definite, are refused.
        """
        matrices, d, known = Matrices.of(H, S, pattern), orbital_scales(S), len(self._kept.analyses)
        pencil = self.scaled(matrices, Scale.of([(scaled(H, d), S and scaled(S, d))]), d)
        if len(self._kept.analyses) > known:
            check_room(pencil.orders.plain, "the factor of z S - H")
        if S:
            factorised_overlap(pencil, tol)
        return pencil

    def scaled(
        self, matrices: Matrices, scale: Scale, d: np.ndarray | None = None, name: Hashable = None
    ) -> Pencil:
        """Return the unchecked pencil with these scales. It inherits the pivots of the last
        pencil of the same `name`, as a first guess."""
        plain, last = self.analysis(matrices), self._kept.orders.get(name)
        inherited = last.pivoted if last and last.plain is plain else None
        own = self._kept.orders[name] = Orders(plain, inherited)
        return Pencil(matrices, own, self.workspace, self._pulse, scale, d)

    def analysis(self, matrices: Matrices) -> Analysis:
        """Return the plain order of elimination for their pattern, which is made only once."""
        pattern, sides, used = matrices.pattern, sides_of(matrices), self._kept.analyses
        tried = dict.fromkeys([*used, *self._earlier])
        fitting = (old for old in tried if old.frugal == self._frugal)
        found = next((old for old in fitting if old.serves(pattern, sides)), None)
        if found is None:
            known = dict.fromkeys([*self._kept.orderings, *(old.ordering for old in tried)])
            ordering = next((old for old in known if old.serves(pattern)), None)
            found = Analysis(pattern, sides, ordering, self._frugal)
        if found not in used:
            used.append(found)
        return found

    def finish(self) -> None:
        """Free the workspace, unless a loop will use it again and the node has room to spare.

        A `Reuse` shows that it belongs to a loop by being used a second time.
        """
        self._kept.uses += 1
        held = self._ranks * self.workspace.nbytes
        if self._kept.uses == 1 or held > KEPT_SHARE * available(MPI.COMM_SELF).total:
            self.workspace.clear()


def sides_of(matrices: Matrices) -> int:
    """Return the triangles that a factor has to store: one for real matrices, else two."""
    return 1 if matrices.dtype.kind == "f" else 2

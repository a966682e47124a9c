"""One round of probing: Chebyshev series of H times all the probes of one colouring.

The probe of a colour is v = sum of s_j e_j over its rows j, with random signs s_j. Then s_j times
entry i of f(H) v is f_ij, plus entries f_ik of the colour's other rows, which are far from i.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from parerg.linalg.chebyshev.recurrence import Recurrence, random_signs
from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.rows import Rows
from parerg.parallel.comm import offsets, summed
from parerg.parallel.runtime import PETSc
from parerg.parallel.teams import Teams

PANEL_BYTES = 256  # of a row: four cache lines, over which the matrix's own bytes hardly count
SHORT_PANEL, MOST_WIDENING = 2048, 8  # a rank with fewer rows takes wider panels, to save calls
HELD = 32  # terms whose entries are kept, and then added to the series in one product


@dataclass
class Sums:
    """Probed `entries` of some series, by stored entry of H and by series, and Tr T_k by k."""

    entries: np.ndarray
    traces: np.ndarray

    @classmethod
    def zeros(cls, H: Rows, series: np.ndarray) -> Sums:
        """Return empty sums for these rows of Chebyshev coefficients."""
        return cls(np.zeros((H.local.nnz, len(series)), H.local.dtype), np.zeros(series.shape[1]))


@dataclass
class Round:
    """The `colours` of this rank's rows, which of all colours are `done`, and their `sums`."""

    colours: np.ndarray
    done: np.ndarray
    sums: Sums


class Panels:
    """Runs the colours of a round that are not done. Each team takes one panel of them at a time.

    `H` and `steps` are the team's own. The signs depend on the `seed` and the row alone.
    """

    def __init__(
        self, H: Rows, steps: Recurrence, teams: Teams, series: np.ndarray, round_: Round, seed: int
    ) -> None:
        self.H, self.steps, self.teams, self.series, self.round = H, steps, teams, series, round_
        self._pending, self._sums = np.flatnonzero(~round_.done), Sums.zeros(H, series)
        self._slots = np.where(round_.done, -1, np.cumsum(~round_.done) - 1)
        self._slots = self._slots.astype(np.int32)[teams.copied(round_.colours)]
        self._signs = random_signs(H.start, H.local.shape[0], 1, seed)[:, 0]

    def run(self, single: bool, tick: Callable[[float], None]) -> None:
        """Finish the round, in `single` precision or double. Collective on all teams."""
        H, teams, done = self.H, self.teams, self.round.done
        team_size = teams.whole.size / teams.count
        widening = int(np.clip(SHORT_PANEL * team_size / H.n, 1, MOST_WIDENING))
        width = widening * PANEL_BYTES * (1 + single) // H.local.dtype.itemsize
        batches = -(-len(self._pending) // (width * teams.count))
        ghosts, columns = Ghosts.of_columns(H)
        slots, signs = (ghosts.extended(x)[columns] for x in (self._slots, self._signs))
        rows = np.repeat(np.arange(ghosts.owned, dtype=np.int32), np.diff(H.local.indptr))
        diagonal = rows == columns
        del columns
        count, stride = batches * teams.count, self.steps.stride(team_size)
        sources, wanted = (_grouped(x // width, count) for x in (self._slots, slots))
        for batch in range(batches):
            number = batch * teams.count + teams.index
            own, at = sources[number], wanted[number]
            lanes = min(len(self._pending) - number * width, width)
            X = np.zeros((ghosts.owned, max(lanes + -lanes % 8, 0)), np.int8)
            X[own, self._slots[own] % width] = self._signs[own]
            places = rows[at].astype(np.int64) * X.shape[1] + slots[at] % width
            found = Sums(np.zeros_like(self._sums.entries[at]), np.zeros_like(self._sums.traces))
            for k in self._panel(X, places, signs[at] * diagonal[at], single, found):
                if k % stride == stride - 1:
                    tick(float(done.mean()))
            self._sums.entries[at] = found.entries * signs[at, None]
            self._sums.traces += found.traces
            done[self._pending[batch * teams.count * width :][: teams.count * width]] = True
            tick(float(done.mean()))
        self.collect()

    def _panel(
        self, X: np.ndarray, places: np.ndarray, traced: np.ndarray, single: bool, found: Sums
    ) -> Iterator[int]:
        """Yield each k, and add the series' terms at the flat `places` of the panel to `found`.

        The traces are the sums of those entries times `traced`.
        """
        length = self.series.shape[1]
        if not X.shape[1]:  # A team that has no panel left still takes part in each tick.
            yield from range(length)
            return
        held = np.empty((min(HELD, length), len(places)), found.entries.dtype)
        by_columns, traced = None, traced.astype(float)
        for k, term in enumerate(self.steps.terms(X, length - 1, single)):
            if term.flags.c_contiguous:
                held[k % HELD] = term.take(places)
            else:  # PETSc stores its panels by columns.
                by_columns = by_columns or np.divmod(places, X.shape[1])
                held[k % HELD] = term[by_columns]
            if k % HELD == HELD - 1 or k == length - 1:
                orders, terms = slice(k - k % HELD, k + 1), held[: k % HELD + 1]
                found.entries += (self.series[:, orders] @ terms).T
                found.traces[orders] = (terms @ traced).real
                PETSc.Log.logFlops(2.0 * terms.size * (len(self.series) + 1))
            yield k

    def collect(self) -> None:
        """Move the finished panels of all teams into the round's sums. Collective on all teams."""
        total, own = self.round.sums, self._sums
        self.teams.add(total.entries, own.entries, range(self.teams.count))
        total.traces += summed(self.teams.whole, own.traces)
        own.entries[:], own.traces[:] = 0, 0


def _grouped(group: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the ascending indices of each of `count` groups. Those of group -1 are left out."""
    shifted = (group + 1).astype(np.min_scalar_type(count + 1))
    order = np.argsort(shifted, kind="stable")
    ends = offsets(np.bincount(shifted, minlength=count + 1))
    return [order[start:stop] for start, stop in pairwise(ends[1:])]

"""Several pencils whose energies the teams of ranks share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from parerg.greens.matrices import Matrices
from parerg.greens.pencil import Pencil
from parerg.greens.pencils import Pencils, orderings
from parerg.greens.scale import Pair, Scale, orbital_scales, scaled
from parerg.linalg.selinv.cost import Work
from parerg.parallel.teams import Teams, dealt
from parerg.reuse import Reuse

T = TypeVar("T")


class SharedPencils:
    """The pencils of several channels, such as spins or k-points. All is collective on all ranks.

    The channels lie side by side on [0, 1], and so do the teams. A team holds a copy of each
    channel that it overlaps: `holders[c]` lists the teams of channel c, and `own` has this team's
    pencils by their channels. So many channels divide among the teams, and many teams divide the
    energies of one channel. The `channels` must be scaled already, with an S of nearly unit
    diagonal. `tick` is called about once a second, also from inside an elimination.
    """

    def __init__(
        self,
        channels: Sequence[Matrices],
        scale: Scale,
        teams: Teams,
        reuse: Reuse,
        tick: Callable[[], None] = lambda: None,
        frugal: bool = False,
    ) -> None:
        self.channels, self.teams, self._tick = channels, teams, tick
        C, count = len(channels), teams.count
        self.holders = [range(c * count // C, -(-(c + 1) * count // C)) for c in range(C)]
        copies = [A.for_teams(teams, own) for A, own in zip(channels, self.holders, strict=True)]
        orderings([A.pattern for A in channels], reuse)
        pencils, self.own = Pencils(teams, reuse, frugal), dict[int, Pencil]()
        with teams.apart(tick):
            for c, holders in enumerate(self.holders):
                if teams.index in holders:
                    self.own[c] = pencils.scaled(copies[c], scale, name=c)
        self.finish = pencils.finish
        self.work: Work = teams.whole.bcast(next(iter(self.own.values())).orders.plain.work)

    @classmethod
    def of(cls, pairs: Sequence[Pair], teams: Teams, reuse: Reuse) -> SharedPencils:
        """Return the pencils of these H and S, which may be in any units and of any norms.

        Their orbitals are scaled, which changes the entries of G but no count and no trace.
        """
        scales = [orbital_scales(S) for _, S in pairs]
        pairs = [
            (scaled(H, d), S and scaled(S, d)) for (H, S), d in zip(pairs, scales, strict=True)
        ]
        return cls([Matrices.of(*pair) for pair in pairs], Scale.of(pairs), teams, reuse)

    @property
    def teams_per_channel(self) -> int:
        """How many teams can work on different energies of one channel at once."""
        return max(self.teams.count // len(self.channels), 1)

    def each(self, tasks: int, work: Callable[[int, Pencil, slice], T]) -> list[list[T]]:
        """Deal so many equal `tasks` of each channel to the teams, and return all their results.

        `work(c, pencil, part)` does a consecutive part of channel c's tasks. It is collective on
        one team and returns something small. The results are listed by channel and then by part.
        """
        share, found = self.teams.share(tasks * len(self.channels)), {}
        with self.teams.apart(self._tick):
            for c, pencil in self.own.items():
                start, stop = max(share.start - c * tasks, 0), min(share.stop - c * tasks, tasks)
                if start < stop:
                    found[c * tasks + start] = work(c, pencil, slice(start, stop))
        results: list[list[T]] = [[] for _ in self.channels]
        for first, result in sorted(self.teams.collected(found).items()):
            results[first // tasks].append(result)
        return results

    def once(self, work: Callable[[int, Pencil], T]) -> list[T]:
        """Return `work(c, pencil)` for each channel c, done by one of its teams."""
        return [result for (result,) in self.each(1, lambda c, pencil, _: work(c, pencil))]

    def with_vectors(
        self, work: Callable[[int, Pencil], tuple[T, np.ndarray]]
    ) -> list[tuple[T, np.ndarray]]:
        """As `once`, for work that also gives vectors. They come back divided among all ranks."""
        kept = {}

        def own(c: int, pencil: Pencil) -> tuple[T, int, np.dtype]:
            result, kept[c] = work(c, pencil)
            return result, kept[c].shape[1], kept[c].dtype

        found = []
        for c, (result, columns, dtype) in enumerate(self.once(own)):
            vectors = np.zeros((self.channels[c].pattern.local.shape[0], columns), dtype)
            self.teams.add(vectors, kept.pop(c, None), self.workers(c, 1))
            found.append((result, vectors))
        return found

    def workers(self, channel: int, tasks: int) -> list[int]:
        """Return the teams to which `each` deals some of a channel's tasks."""
        cuts = dealt(tasks * len(self.channels), self.teams.count)
        own = np.clip(cuts - channel * tasks, 0, tasks)
        return np.flatnonzero(np.diff(own)).tolist()

    def count(self, energies: np.ndarray, resolution: float | np.ndarray) -> np.ndarray:
        """Return `Pencil.count`, with a row for each energy and a column for each channel."""
        allowed = np.broadcast_to(resolution, len(energies))
        parts = self.each(len(energies), lambda _, p, at: p.count(energies[at], allowed[at]))
        return np.column_stack([np.concatenate([np.zeros(0, np.int64), *own]) for own in parts])

    def log_det(self, z: np.ndarray, resolution: float) -> np.ndarray:
        """Return `Pencil.log_det`, with a row for each energy and a column for each channel."""
        parts = self.each(len(z), lambda _, pencil, at: pencil.log_det(z[at], resolution))
        return np.column_stack([np.concatenate(own) for own in parts])

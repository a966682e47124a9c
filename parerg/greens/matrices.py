"""H and S as values on one pattern, and their products with vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from parerg.linalg.copies import team_copy
from parerg.linalg.patterns import identity, product, stored_on, union
from parerg.linalg.rows import Rows
from parerg.parallel.teams import Teams


class Matrices:
    """Hermitian H and S, as this rank's values on a symmetric `pattern` with a full diagonal.

    Without an overlap, `S` holds the values of the unit matrix. Vectors are columns, whose rows
    are divided among the ranks as the pattern's are. All products are collective.
    """

    def __init__(self, pattern: Rows, H: np.ndarray, S: np.ndarray, has_overlap: bool) -> None:
        self.pattern, self.H, self.S, self.has_overlap = pattern, H, S, has_overlap
        self.comm, self.n = pattern.comm, pattern.n
        self.dtype = np.result_type(H, S, float)

    @staticmethod
    def of(H: Rows, S: Rows | None, pattern: Rows | None = None) -> Matrices:
        """Return H and S on `pattern`, which must hold their entries and the diagonal.

        By default it holds just those.
        """
        overlap = S or identity(H)
        pattern = pattern or union([H, overlap, identity(H)] if S else [H, overlap])
        on_pattern = (stored_on(A, pattern).local.data for A in (H, overlap))
        return Matrices(pattern, next(on_pattern), next(on_pattern), S is not None)

    def for_teams(self, teams: Teams, holders: Sequence[int]) -> Matrices:
        """Return this team's copy, if it is among the `holders`. Collective on all ranks."""
        pattern = team_copy(self.pattern, teams, holders)
        H, S = (teams.copied(values, holders) for values in (self.H, self.S))
        return Matrices(pattern, H, S, self.has_overlap)

    @cached_property
    def times_H(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function V -> H V."""
        return product(self.pattern.with_values(self.H), tuned=True)

    @cached_property
    def overlap(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function V -> S V."""
        if not self.has_overlap:
            return lambda V: V
        return product(self.pattern.with_values(self.S), tuned=True)

    def noise(self, columns: int) -> np.ndarray:
        """Return this rank's rows of random vectors of variance 1, the same on any ranks."""
        return (np.sqrt(12) * noise(self.pattern, columns, 1)).astype(self.dtype, copy=False)


def noise(like: Rows, columns: int, seed: int) -> np.ndarray:
    """Return this rank's rows of vectors that are uniform in [-1/2, 1/2], on any ranks alike."""
    stream = np.random.PCG64(seed).advance(like.start * columns)
    return np.random.Generator(stream).random((like.local.shape[0], columns)) - 0.5

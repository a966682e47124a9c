"""What one step of a self-consistent loop leaves for the next."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self, TypeVar, cast

Record = TypeVar("Record")


class Reuse:
    """The work that a solve can pass on to the next, similar one.

    Give the same object as `reuse` to each `solve` of a loop. It keeps what depends on the
    pattern of H alone, such as the order of elimination and the teams of ranks, together with the
    working memory and the last Fermi level. Each item is checked against the new matrices, so a
    `Reuse` changes the time and never the accuracy. The end of a `with` block frees all it holds.

    >>> import numpy as np, parerg
    >>> with parerg.Reuse() as reuse:
    ...     for t in (1.0, 1.1):
    ...         result = parerg.solve(np.array([[0, -t], [-t, 0]]), electrons=2, reuse=reuse)
    >>> round(result.band_energy, 9)
    -2.2
    """

    def __init__(self) -> None:
        self._records: dict[tuple[type, Hashable], object] = {}

    def record(self, kind: type[Record], key: Hashable = None) -> Record:
        """Return the one record of this class and `key`, which starts as `kind()`. Not public.

        Each part of parerg defines a class for what it keeps, and no other part reads it.
        """
        if (kind, key) not in self._records:
            self._records[kind, key] = kind()
        return cast(Record, self._records[kind, key])

    def clear(self) -> None:
        """Forget everything, and free its memory."""
        self._records.clear()

    def __len__(self) -> int:
        """Return the number of records, so that an empty `Reuse` is false."""
        return len(self._records)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

"""A path through the Brillouin zone, in fractions of the reciprocal lattice vectors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from parerg.errors import InputError

POINTS = 21  # of a segment, by default
MOST_POINTS = 10**6  # of a path
FARTHEST = 1e3  # in zones. Beyond this, the rounding of k.R would show in the bands.
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FRACTION = re.compile(rf"\s*({_NUMBER})\s*(?:/\s*({_NUMBER})\s*)?", re.ASCII)


class Corner(NamedTuple):
    """The name labels the picture, and may be empty."""

    name: str
    k: tuple[float, ...]

    @classmethod
    def of(cls, given: str | Sequence[float]) -> Corner:
        """From three numbers, or from text such as `0.5,0,0` or `K=1/3,2/3,0`."""
        name, k = "", []
        if isinstance(given, str):
            name, _, numbers = given.replace("\N{MINUS SIGN}", "-").rpartition("=")
            k = [_fraction(word) for word in numbers.split(",")]
        elif isinstance(given, Iterable):
            k = [float(x) if isinstance(x, Real) else np.nan for x in given]
        if len(k) != 3 or not all(abs(x) <= FARTHEST for x in k):
            raise InputError(
                f"{given!r} is not a corner of a path: give three fractions of the reciprocal "
                "lattice vectors, as in 0.5,0,0 or K=1/3,2/3,0"
            )
        return cls(name.strip(), tuple(k))

    def __str__(self) -> str:
        return f"{self.name}=" * bool(self.name) + ",".join(map(repr, self.k))


def _fraction(word: str) -> float:
    found = _FRACTION.fullmatch(word)
    return float(found[1]) / (float(found[2] or 1) or np.nan) if found else np.nan


@dataclass(frozen=True)
class KPath:
    """Straight segments of `points` k-points each, with both ends. A corner is visited once."""

    corners: tuple[Corner, ...]
    points: int

    @classmethod
    def of(cls, corners: Iterable[str | Sequence[float]], points: int | None = None) -> KPath:
        """Raises `InputError`."""
        if isinstance(corners, str):
            corners = corners.split()
        found = tuple(map(Corner.of, corners)) if isinstance(corners, Iterable) else ()
        if not found:
            raise InputError("a path is a list of one or more corners")
        points = POINTS if points is None else points
        if not isinstance(points, Integral) or points < 2:
            raise InputError(f"a segment has 2 or more points, with its ends, not {points!r}")
        if (len(found) - 1) * int(points) > MOST_POINTS:
            raise InputError(f"a path is limited to {MOST_POINTS:,} points")
        return cls(found, int(points))

    @property
    def k(self) -> np.ndarray:
        """All points, one a row."""
        corners = np.array([corner.k for corner in self.corners])
        segments = np.linspace(corners[:-1], corners[1:], self.points, axis=1)
        return np.vstack([corners[:1], *segments[:, 1:]])

    def distance(self, lattice: np.ndarray | None) -> np.ndarray:
        """The length of the path up to each point: in 1 / angstrom, or else in fractions."""
        steps = np.diff(self.k, axis=0)
        if lattice is not None:
            steps = 2 * np.pi * steps @ np.linalg.pinv(lattice).T
        return np.append(0.0, np.cumsum(np.linalg.norm(steps, axis=1)))


def checked_lattice(given: Any) -> list[list[float]] | None:
    """A caller's lattice vectors, as JSON."""
    if given is None:
        return None
    with suppress(TypeError, ValueError):
        if (lattice := np.array(given, float)).shape == (3, 3) and np.isfinite(lattice).all():
            return lattice.tolist()
    raise InputError("the lattice must be three vectors of three finite numbers, one a row")

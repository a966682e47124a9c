"""A path through the Brillouin zone, in fractions of the reciprocal lattice vectors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from importlib.util import find_spec
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parerg.errors import InputError

POINTS = 21  # of a segment, by default
MOST_POINTS = 10**6  # of a path
FARTHEST = 1e3  # in zones. Beyond this, the rounding of k.R would show in the bands.
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FRACTION = re.compile(rf"\s*({_NUMBER})\s*(?:/\s*({_NUMBER})\s*)?", re.ASCII)
JUMP = "|"
_GAMMA = re.compile(r"\\?gamma|\N{GREEK CAPITAL LETTER GAMMA}", re.IGNORECASE)
_NAME = re.compile(r"[A-Z][a-z0-9']*|[,|]")
_LIST = re.compile(r"(?:[A-Z][a-z0-9']*,)+(?:[A-Z][a-z0-9']*)?")
_NAMES = re.compile(rf"(?:(?:{_NAME.pattern})-?)+")
# ASE sees the cell scaled so that its longest vector has this length, and takes lengths as equal
# within this tolerance. So a lattice that is typed to four digits keeps its symmetry.
CELL_SIZE, LENGTH_TOLERANCE = 4.0, 3e-3

Words: TypeAlias = Iterable["str | Sequence[float] | Corner"]


class Corner(NamedTuple):
    """A point at which a path turns. Its name labels the picture, and may be empty.

    `k` is empty while only the name is known. If `jump`, the path starts anew here.
    """

    name: str
    k: tuple[float, ...]
    jump: bool = False

    @classmethod
    def of(cls, given: str | Sequence[float]) -> Corner:
        """Return the corner of three numbers, or of text such as `0.5,0,0` or `K=1/3,2/3,0`."""
        name, k = "", []
        if isinstance(given, str):
            name, _, numbers = given.replace("\N{MINUS SIGN}", "-").rpartition("=")
            k = [_fraction(word) for word in numbers.split(",")]
        elif isinstance(given, Iterable):
            k = [float(x) if isinstance(x, Real) else np.nan for x in given]
        if len(k) != 3 or not all(abs(x) <= FARTHEST for x in k):
            raise InputError(
                f"{given!r:.80} is not a corner of a path: give a name such as K, or three "
                "fractions of the reciprocal lattice vectors, as in 0.5,0,0 or K=1/3,2/3,0"
            )
        return cls(name.strip(), tuple(k))

    def __str__(self) -> str:
        return f"{self.name}=" * bool(self.name) + ",".join(map(repr, self.k))


def _fraction(word: str) -> float:
    found = _FRACTION.fullmatch(word)
    return float(found[1]) / (float(found[2] or 1) or np.nan) if found else np.nan


def corners_of(words: Words) -> list[Corner]:
    """Return the corners that the words spell. Those that are only named have no `k` yet.

    A word is one corner with its coordinates, or names as in `K`, `GMKG`, `G-M-K-G` or `G,M,K,G`. A
    bar makes the path jump, and so does a comma alone or between runs of names, as in `GXWK,UX`.
    """
    if isinstance(words, str):
        words = words.split()
    corners, jump = list[Corner](), False
    for word in words if isinstance(words, Iterable) else ():
        if isinstance(word, Corner):
            corners.append(word)
            continue
        names = _GAMMA.sub("G", word).strip() if isinstance(word, str) else ""
        names = names.upper() if names.islower() else names
        names = names.replace(",", "-") if _LIST.fullmatch(names) else names
        for part in _NAME.findall(names) if _NAMES.fullmatch(names) else [None]:
            if part in (",", JUMP):
                jump = bool(corners)
            else:
                corner = Corner.of(word) if part is None else Corner(part, ())
                corners.append(corner._replace(jump=jump))
                jump = False
    if not corners:
        raise InputError("a path is a list of one or more corners")
    return corners


def checked_points(points: int | None) -> int:
    """Return the number of points on a segment."""
    points = POINTS if points is None else points
    if not isinstance(points, Integral) or points < 2:
        raise InputError(f"a segment has 2 or more points, with its ends, not {points!r}")
    return int(points)


@dataclass(frozen=True)
class KPath:
    """Straight segments of `points` k-points each, with both ends. A corner is visited once."""

    corners: tuple[Corner, ...]
    points: int

    @classmethod
    def of(
        cls,
        words: Words | None,
        points: int | None = None,
        lattice: np.ndarray | None = None,
        periodic: Sequence[bool] | np.ndarray = (True, True, True),
    ) -> KPath:
        """Return the path that the words spell, or else the standard path of the lattice.

        A name stands for the corner to which the path itself has given it, or else for the special
        point of the lattice, along whose `periodic` vectors the cells are coupled.
        """
        corners = corners_of(_special_points(lattice, periodic)[0] if words is None else words)
        known = {"G": (0.0, 0.0, 0.0)} | {name: k for name, k, _ in corners if k}
        if unknown := [name for name, k, _ in corners if not k and name not in known]:
            known = _special_points(lattice, periodic)[1] | known
            for name in (name for name in unknown if name not in known):
                raise InputError(
                    f"the zone of this cell has no point {name}, only {', '.join(sorted(known))}: "
                    f"give its coordinates, as in {name}=1/2,0,0"
                )
        points = checked_points(points)
        if (len(corners) - 1) * points > MOST_POINTS:
            raise InputError(f"a path is limited to {MOST_POINTS:,} points")
        return cls(tuple(own._replace(k=own.k or known[own.name]) for own in corners), points)

    @property
    def words(self) -> list[str]:
        """The text from which `of` makes this path again, without a lattice."""
        return [word for corner in self.corners for word in [JUMP] * corner.jump + [str(corner)]]

    @property
    def indices(self) -> list[int]:
        """The number of each corner among the points."""
        steps = [1 if corner.jump else self.points - 1 for corner in self.corners[1:]]
        return np.cumsum([0, *steps]).tolist()

    @property
    def k(self) -> np.ndarray:
        """All points, one a row."""
        segments = [
            [end.k] if end.jump else np.linspace(start.k, end.k, self.points)[1:]
            for start, end in pairwise(self.corners)
        ]
        return np.vstack([[self.corners[0].k], *segments])

    def distance(
        self, lattice: np.ndarray | None, periodic: Sequence[bool] | np.ndarray = (True, True, True)
    ) -> np.ndarray:
        """Return the length of the path up to each point, to which a jump adds nothing.

        It is in 1 / angstrom, with the factor 2 pi. Without a lattice it is in fractions of
        reciprocal vectors that are taken as orthonormal. The zone of a ribbon or slab is that of
        its `periodic` lattice vectors, whichever way the others point.
        """
        steps = np.diff(self.k, axis=0)
        if lattice is not None:
            used = np.array(periodic) | steps.any(axis=0)
            steps = 2 * np.pi * steps @ np.linalg.pinv(lattice * used[:, None]).T
        lengths = np.append(0.0, np.linalg.norm(steps, axis=1))
        lengths[np.compress([corner.jump for corner in self.corners], self.indices)] = 0
        return np.cumsum(lengths)


def _special_points(
    lattice: np.ndarray | None, periodic: Sequence[bool] | np.ndarray
) -> tuple[str, dict[str, tuple[float, ...]]]:
    """Return the standard path of a lattice, and its special points by their names.

    They are ASE's, which follows Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299 (2010).
    """
    if sum(periodic) <= 1:  # The zone is a line or a point, whatever the lattice.
        edge = {"X": tuple(0.5 * bool(own) for own in periodic)} if any(periodic) else {}
        return "G" + "".join(edge), {"G": (0.0, 0.0, 0.0)} | edge
    instead = "or give the corners of the path, as in G=0,0,0 M=1/2,0,0"
    if lattice is None:
        raise InputError(
            "the named points and the standard path follow from the lattice, which is not known: "
            f"give a geometry that has it, {instead}"
        )
    if not find_spec("ase"):
        raise InputError(
            f"the named points and the standard path need ASE: pip install ase, {instead}"
        )
    from ase.cell import Cell

    vectors = lattice * np.array(periodic)[:, None]
    try:
        with np.errstate(divide="raise", invalid="raise"):
            cell = Cell(vectors * (CELL_SIZE / np.linalg.norm(vectors, axis=1).max()))
            standard = cell.bandpath(npoints=0, pbc=list(periodic), eps=LENGTH_TOLERANCE)
    except Exception as error:  # ASE raises errors of many kinds for a flat or skewed cell.
        raise InputError(
            f"ASE does not recognise the lattice ({error!s:.100}): check its vectors, {instead}"
        ) from None
    points = standard.special_points.items()
    return standard.path, {name: tuple(map(_rounded, k.tolist())) for name, k in points}


def _rounded(x: float) -> float:
    """Return a coordinate without its rounding error, which would differ between machines."""
    simple = float(Fraction(x).limit_denominator(24))
    return simple if abs(simple - x) < 1e-12 else round(x, 12)


def checked_lattice(given: Any) -> np.ndarray:
    """Return a caller's lattice vectors as the rows of an array."""
    with suppress(TypeError, ValueError):
        if (lattice := np.array(given, float)).shape == (3, 3) and np.isfinite(lattice).all():
            return lattice
    raise InputError("the lattice must be three vectors of three finite numbers, one a row")

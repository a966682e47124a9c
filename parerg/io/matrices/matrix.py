"""What a reader returns and a writer takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parerg.errors import InputError
from parerg.linalg.rows import Rows
from parerg.models.cell import Cell
from parerg.models.geometry import Geometry

MAX_MATRICES = 10**5  # in one file


@dataclass(frozen=True)
class Recorded:
    """The settings of the run that wrote a file, where the file records them.

    `kmesh` and `kshift` are for the file's own cell, and `kT` is in the units of its H.
    """

    kmesh: tuple[int, ...] | None = None
    kshift: tuple[float, ...] | None = None
    kT: float | None = None


@dataclass(frozen=True)
class Matrix:
    """A square matrix, and what its file says about it.

    `electrons` counts both spins and, in a supercell, all cells. `spin_degeneracy` is 1 where the
    file resolves spin, and `spin` is 1 or 2 for one of two collinear spins. `files` are all that
    were read. A periodic file also gives this rank's share of the couplings in `cell` and
    `overlap_cell`. `needs_overlap` says that the basis is not orthonormal, and `overlap_file` is
    where the program has put S. `assumed` has a phrase for each convention that the file does not
    tell and that was taken to be the usual one. `warnings` are for what may well be wrong.
    """

    rows: Rows
    format: str = ""
    electrons: float | None = None
    units: str | None = None
    overlap: Rows | None = None
    spin_degeneracy: int | None = None
    files: tuple[Path, ...] = ()
    geometry: Geometry | None = None
    cell: Cell | None = None
    overlap_cell: Cell | None = None
    spin: int | None = None
    needs_overlap: bool = False
    overlap_file: Path | None = None
    warnings: tuple[str, ...] = ()
    recorded: Recorded | None = None
    assumed: tuple[str, ...] = ()

    def notes(self) -> dict[str, Any]:
        """Return the known facts that parerg's own files keep beside the entries, as JSON."""
        return {key: getattr(self, key) for key in _VALID if getattr(self, key) is not None}


_VALID = {
    "electrons": lambda x: type(x) in (int, float) and 0 <= x < 2**53,
    "units": lambda x: isinstance(x, str) and x.isprintable(),
    "spin_degeneracy": lambda x: type(x) is int and 1 <= x < 2**31,
}


def checked_notes(stored: Any) -> dict[str, Any]:
    """Return the facts of `Matrix.notes` among what was read from a file."""
    if not isinstance(stored, dict):
        raise InputError("parerg's notes on the matrix are damaged")
    notes = {key: stored[key] for key in _VALID if stored.get(key) is not None}
    for key, value in notes.items():
        if not _VALID[key](value):
            raise InputError(f"{key} cannot be {value!r:.40}")
    return notes

"""A system: the matrices of files or of a model, with all that their source says about them."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parerg.errors import InputError
from parerg.models import Tiling, with_disorder
from parerg.models.periodic import periodic_tiled

if TYPE_CHECKING:
    from parerg.io.matrices import Matrix
    from parerg.linalg.rows import Rows
    from parerg.models import Cell
    from parerg.models.geometry import Geometry
    from parerg.parallel.runtime import MPI


@dataclass(frozen=True, eq=False)
class System:
    """What `parerg.load` returns, and what every call takes in place of H.

    A call takes from the system whatever its own arguments leave open: the overlap, the number of
    electrons, the spin degeneracy, the units, the lattice and the atoms. Its result carries the
    system's warnings. These attributes are public:

    Attributes:
        H: the Hamiltonian of each channel (a spin or a k-point), as this rank's `Rows`. For a
            crystal it is that of the supercell at Gamma.
        S: the overlap of each channel, or None in an orthonormal basis.
        n: the number of orbitals.
        electrons: the count that the file records, for the whole supercell, or None.
        spin_degeneracy: 1 if the file resolves spin, and otherwise 2 or None.
        units: the name of H's unit of energy, or None if the file does not tell it.
        lattice: the supercell's lattice vectors as rows, in angstrom, or None.
        geometry: the atoms of one cell, or None.
        warnings: what the readers found doubtful, or had to assume.

    >>> import parerg
    >>> system = parerg.load(model="graphene:3x3", periodic=True)
    >>> system.n, system.units
    (18, 'eV')
    """

    description: str
    channels: tuple[Matrix, ...] = field(repr=False)
    tiling: Tiling = field(repr=False)
    is_model: bool = field(default=False, repr=False)
    has_supercell: bool = field(default=False, repr=False)  # even one of a single cell
    block: int | None = field(default=None, repr=False)
    disorder: float = field(default=0.0, repr=False)
    seed: int = field(default=0, repr=False)
    geometry: Geometry | None = field(default=None, repr=False)
    # Whether the channels are the k-points of one file, which does not hold their weights.
    k_points: bool = field(default=False, repr=False)

    @property
    def H(self) -> list[Rows]:
        """The Hamiltonian of each channel."""
        return [channel.rows for channel in self.channels]

    @property
    def S(self) -> list[Rows] | None:
        """The overlap of each channel, or None."""
        return [channel.overlap for channel in self.channels if channel.overlap] or None

    @property
    def n(self) -> int:
        """The number of orbitals."""
        return self.channels[0].rows.n

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that hold the matrices."""
        return self.channels[0].rows.comm

    @property
    def electrons(self) -> float | None:
        """The count on which all files agree."""
        return self._agreed("electrons")

    @property
    def filling(self) -> float | None:
        """The filled fraction of the band by default: a half for a model, and None for files."""
        return 0.5 if self.is_model else None

    @property
    def spin_degeneracy(self) -> int | None:
        """The electrons in a full state, if all files agree on them."""
        return self._agreed("spin_degeneracy")

    @property
    def units(self) -> str | None:
        """The unit of energy, if any file tells it."""
        return next((channel.units for channel in self.channels if channel.units), None)

    @property
    def lattice(self) -> np.ndarray | None:
        """The lattice vectors of the supercell, one a row."""
        if self.geometry is None or self.geometry.lattice is None:
            return None
        return self.geometry.lattice * np.array(self.tiling.shape)[:, None]

    @property
    def warnings(self) -> list[str]:
        """The readers' warnings. A call adds those that depend on its arguments."""
        lines = [line for channel in self.channels for line in channel.warnings]
        return list(dict.fromkeys([*lines, *(self.geometry.warnings if self.geometry else ())]))

    @property
    def files(self) -> tuple[Path, ...]:
        """All files that were read."""
        return tuple(dict.fromkeys(path for channel in self.channels for path in channel.files))

    @property
    def overlap_files(self) -> tuple[Path, ...]:
        """The files of S that lie beside those of H: one for all, one for each, or none."""
        found = tuple(channel.overlap_file for channel in self.channels if channel.overlap_file)
        if len(found) < len(self.channels):
            return ()
        return found[:1] if len(set(found)) == 1 else found

    @property
    def provenance(self) -> dict[str, Any]:
        """What a result records of its input."""
        return {"source": self.description, "files": list(map(os.path.abspath, self.files))}

    def defaults(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return the options that the system supplies, where a call's `given` ones lack them."""
        found: dict[str, Any] = {}
        if not given.keys() & {"electrons", "filling", "mu"}:
            if self.electrons is None and self.filling is None:
                raise InputError(f"{self._why_no_count()}: give --electrons, --filling or --mu")
            found = {"electrons": self.electrons, "filling": self.filling}
        if self.spin_degeneracy is not None:
            found["spin_degeneracy"] = self.spin_degeneracy
        if self.k_points and "weights" not in given:
            count = len(self.channels)
            raise InputError(f"the file holds {count} k-point matrices: give their --weights")
        return found

    def matrices(self, kmesh: tuple[int, ...] | None) -> tuple[list[Rows], list[Rows] | None]:
        """Return H and S: at Gamma, or as `PeriodicRows` if there is a k-mesh. Collective."""
        if kmesh is None:
            return self.H, self.S
        H = [self._crystal(c.cell, c, self.tiling) for c in self.channels]
        check_mesh(kmesh, self._closed_model_axes() if self.is_model else self.tiling.periodic)
        # A model's overlap is a file of the whole lattice, and is not repeated.
        uncut = Tiling() if self.is_model else replace(self.tiling, cutoff=0.0)
        S = [self._crystal(c.overlap_cell, c, uncut) for c in self.channels if c.overlap]
        return [with_disorder(rows, self.disorder, self.seed) for rows in H], S or None

    def _crystal(self, cell: Cell | None, channel: Matrix, tiling: Tiling) -> Rows:
        if self.is_model and channel.cell is None:
            raise InputError("a model with open ends has no k-points: give --periodic")
        if cell is None:
            name = "the overlap" if channel.cell else f"{channel.files[0]} ({channel.format})"
            raise InputError(f"{name} has no lattice, and so no k-points")
        return periodic_tiled(cell, tiling, self.comm)

    def _closed_model_axes(self) -> list[bool]:
        """A direction that a model lacks is not open: its idle k-points only get a warning."""
        cell = self.channels[0].cell
        assert cell is not None
        used = self.comm.allreduce(abs(cell.shift).sum(axis=0)) > 0
        return list(np.array(self.tiling.periodic) | ~used)

    def _agreed(self, name: str) -> Any:
        values = {getattr(channel, name) for channel in self.channels}
        return values.pop() if len(values) == 1 else None

    def _why_no_count(self) -> str:
        if self.block is not None:
            return "a block has no electron count of its own"
        if len({channel.files[0] for channel in self.channels}) > 1:
            return "the files have no electron count in common"
        return "the file has no electron count"


def check_mesh(kmesh: tuple[int, ...], periodic: Any) -> None:
    """Refuse k-points along a direction that is not `periodic`."""
    for axis, length, closed in zip("abc", kmesh, periodic, strict=True):
        if length > 1 and not closed:
            raise InputError(f"the direction {axis} is open: give it 1 point in --kmesh")

"""Reads files, or builds a model, into a `System`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from parerg.driver.spellings import axes, lengths
from parerg.driver.system import System
from parerg.errors import InputError
from parerg.io.geometry import completed
from parerg.io.matrices import Matrix, dftb_square, read_matrices, read_matrix
from parerg.io.paths import PathLike
from parerg.linalg.rows import Rows
from parerg.models import Tiling, supercell, with_disorder
from parerg.models.cell import checked
from parerg.models.lattices import tiling_of
from parerg.models.periodic import periodic_tiled
from parerg.models.positions import cell_geometry
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI


@dataclass
class Source:
    """The arguments of `parerg.load`, checked and in one spelling. Raises `InputError`."""

    files: Sequence[PathLike] = ()
    model: str | None = None
    overlap: Sequence[PathLike] = ()
    periodic: bool = False
    supercell: Sequence[int] | None = None
    open: Sequence[int] = ()
    hopping_cutoff: float | None = None
    disorder: float | None = None
    seed: int = 0
    block: int | None = None
    geometry: PathLike | None = None
    orbitals: dict[str, int] | None = None

    def __post_init__(self) -> None:
        self.files, self.overlap = _paths(self.files, "H"), _paths(self.overlap, "the overlap")
        self.geometry = None if self.geometry is None else _paths([self.geometry], "the atoms")[0]
        self.supercell = None if self.supercell is None else lengths(self.supercell, "supercell")
        self.open = axes(self.open)
        kinds = {"hopping_cutoff": Real, "disorder": Real, "seed": Integral, "block": Integral}
        for name, kind in kinds.items():
            value = getattr(self, name)
            if not isinstance(value, kind) and (value is not None or name == "seed"):
                wanted = "a whole number" if kind is Integral else "a number"
                raise InputError(f"{name} must be {wanted}, not {value!r}")
        if not isinstance(self.model, str | None):
            raise InputError(f"model must be a name such as 'square:8x8', not {self.model!r}")
        if self.periodic not in (True, False):
            raise InputError("periodic is True or False; `open` names the directions left open")
        if self.orbitals is not None:
            self.orbitals = _orbital_counts(self.orbitals)
        self._check_together()

    def _check_together(self) -> None:
        if bool(self.files) == (self.model is not None):
            raise InputError("give either a matrix file or --model")
        if self.orbitals is not None and self.geometry is None:
            raise InputError("--orbitals describes the atoms of --geometry FILE.xyz")
        if self.files and self.periodic:
            raise InputError(
                "--periodic is for --model; a file's supercell is periodic unless --open"
            )
        if self.model is not None:
            for option in ("supercell", "hopping_cutoff", "block"):
                if getattr(self, option) is not None:
                    raise InputError(f"--{option.replace('_', '-')} is for a file, not for --model")
            if self.open and not self.periodic:
                raise InputError("a model's ends are all open already: --open goes with --periodic")

    @property
    def tiling(self) -> Tiling | None:
        """How a file's cell is repeated, or None if no argument speaks of a cell."""
        if self.supercell is None and not self.open and self.hopping_cutoff is None:
            return None
        periodic = tuple(axis not in self.open for axis in range(3))
        return Tiling(tuple(self.supercell or (1, 1, 1)), periodic, self.hopping_cutoff or 0.0)

    @property
    def open_ends(self) -> str:
        """The open directions, for a description."""
        return f", open along {''.join('abc'[axis] for axis in self.open)}" if self.open else ""


def read(source: Source, comm: MPI.Comm, beside: bool = True) -> System:
    """Return the system of `source`. Collective.

    If no overlap is named, the one that lies `beside` H, where its program wrote it, is read.
    """
    system = _files(source, comm) if source.files else _model(source, comm)
    if paths := source.overlap or (system.overlap_files if beside else ()):
        system = _with_overlap(system, paths, source)
    if source.disorder is not None:
        system = _with_disorder(system, source.disorder, source.seed)
    if source.geometry is None:
        return system
    known, path = system.geometry, os.fspath(source.geometry)
    cells, n = system.tiling.cells, system.n
    atoms = on_root(comm, lambda: completed(known, path, n // cells, source.orbitals, cells))
    return replace(system, geometry=atoms)


def read_operator(path: PathLike, system: System, on_mesh: bool) -> Rows:
    """Return an observable or a pattern for `system`. Collective.

    A periodic file of one cell is repeated as H is. On a k-mesh it keeps its lattice shifts.
    """
    matrix, tiling = read_matrix(path, system.comm), replace(system.tiling, cutoff=0.0)
    if matrix.cell is None:
        return matrix.rows
    if matrix.rows.n == system.n and tiling.cells > 1:  # It describes the supercell already.
        tiling = Tiling()
    if on_mesh:
        return periodic_tiled(matrix.cell, tiling, system.comm)
    return matrix.rows if tiling == Tiling() else read_matrix(path, system.comm, tiling).rows


def _paths(given: Any, name: str) -> list[PathLike]:
    paths = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"{name} must be given as a file's name, not {type(path).__name__}")
    return paths


def _orbital_counts(given: Any) -> dict[str, int]:
    pairs = given.items() if isinstance(given, dict) else [(None, None)]
    if not all(isinstance(k, str) and isinstance(n, Integral) and int(n) >= 0 for k, n in pairs):
        raise InputError(f"orbitals must be like {{'C': 4, 'H': 1}}, not {given!r}")
    return {name.capitalize(): int(count) for name, count in given.items()}


def _model(source: Source, comm: MPI.Comm) -> System:
    assert source.model is not None
    closed = [source.periodic and axis not in source.open for axis in range(3)]
    kind, tiling = tiling_of(source.model, closed)
    share = checked(kind.cell()).select(slice(comm.rank, None, comm.size))
    H = supercell(kind.cell(), tiling, comm)
    channel = Matrix(H, units=kind.units, cell=share if source.periodic else None)
    description = source.model + (", periodic" if source.periodic else "") + source.open_ends
    return System(
        description, (channel,), tiling, is_model=True, geometry=cell_geometry(source.model)
    )


def _files(source: Source, comm: MPI.Comm) -> System:
    tiling = source.tiling
    by_file = [
        _picked(read_matrices(path, comm, tiling, overlap=False), source.block)
        for path in source.files
    ]
    channels = tuple(matrix for blocks in by_file for matrix in blocks)
    if len({matrix.overlap is None for matrix in channels}) > 1:
        raise InputError("some of the files hold an overlap and others do not")
    units = {matrix.units for matrix in channels if matrix.units}
    if len(units) > 1:
        raise InputError(f"the files differ in their units: {', '.join(sorted(units))}")

    named = zip(source.files, by_file, strict=True)
    description = ", ".join(f"{path} ({_kind(blocks[0])})" for path, blocks in named)
    if tiling is not None:
        description += f", supercell {'x'.join(map(str, tiling.shape))}{source.open_ends}"
        description += f", hoppings from {tiling.cutoff:g}" if tiling.cutoff else ""
    return System(
        description + (f", block {source.block}" if source.block else ""),
        channels,
        tiling or Tiling(),
        has_supercell=source.supercell is not None,
        block=source.block,
        geometry=channels[0].geometry,
        k_points=any(len(each) > 1 and each[0].format == dftb_square.NAME for each in by_file),
    )


def _kind(matrix: Matrix) -> str:
    """Return a file's format, with the conventions that it does not tell and that were assumed."""
    return matrix.format + (f", assuming {' and '.join(matrix.assumed)}" if matrix.assumed else "")


def _picked(found: list[Matrix], block: int | None) -> list[Matrix]:
    if block is None or (len(found) == 1 and block == 1):
        return found
    if not 1 <= block <= len(found):
        path = found[0].files[0]
        raise InputError(f"--block must be from 1 to {len(found)} for {path}, not {block}")
    return [replace(found[block - 1], electrons=None)]  # The file's count covers all its blocks.


def _with_overlap(system: System, paths: Sequence[PathLike], source: Source) -> System:
    if system.S is not None:
        raise InputError(f"{source.files[0]} holds its own overlap; leave out --overlap")
    tiling = source.tiling if source.files else None
    tiling = tiling and replace(tiling, cutoff=0.0)
    found, count = [], len(system.channels)
    for path in paths:
        blocks = read_matrices(path, system.comm, tiling, overlap=False)
        found += _picked(blocks, source.block if len(blocks) > 1 else None)
    if len(found) not in (1, count):
        raise InputError(
            f"there are {len(found)} overlaps for {count} H: give one, or one for each"
        )
    if any(matrix.overlap or matrix.overlap_file for matrix in found):
        raise InputError("the file given to --overlap holds a Hamiltonian")
    channels = tuple(
        replace(
            H,
            overlap=S.rows,
            overlap_cell=S.cell,
            files=(*H.files, *S.files),
            warnings=(*H.warnings, *S.warnings),
        )
        for H, S in zip(system.channels, found * (count // len(found)), strict=True)
    )
    return replace(system, channels=channels)


def _with_disorder(system: System, width: float, seed: int) -> System:
    channels = tuple(replace(c, rows=with_disorder(c.rows, width, seed)) for c in system.channels)
    description = f"{system.description}, disorder {width:g}, seed {seed}"
    return replace(system, description=description, channels=channels, disorder=width, seed=seed)

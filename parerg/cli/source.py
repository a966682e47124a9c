"""The options that say which Hamiltonian to use, and loading it."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parerg.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from parerg.io.matrices import Matrix
    from parerg.io.paths import PathLike
    from parerg.linalg.rows import Rows
    from parerg.models import Cell, Tiling
    from parerg.models.geometry import Geometry

_AXES = {letter: axis for letters in ("abc", "xyz", "123") for axis, letter in enumerate(letters)}


@dataclass(frozen=True)
class Source:
    """One H for each channel, as many S or none, and what the input says about them.

    `electrons` is the file's count and `filling` a model's default. `k_points` says that the
    channels are the k-points of one file, which does not hold their weights. `overlap_files` lie
    beside those of H. `geometry` is that of the file's cell, which `tiling` repeats.
    """

    H: list[Rows]
    S: list[Rows] | None
    description: str
    electrons: float | None = None
    filling: float | None = None
    spin_degeneracy: int | None = None
    units: str | None = None
    files: tuple[Path, ...] = ()
    k_points: bool = False
    warnings: tuple[str, ...] = ()
    overlap_files: tuple[Path, ...] = ()
    geometry: Geometry | None = None
    tiling: Tiling | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `load` reads."""
    add = parser.add_argument_group("the Hamiltonian").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="H, in a format recognised from its content, or a folder of DeepH or ABACUS; "
        "several share one Fermi level",
    )
    add("--overlap", action="append", metavar="FILE", help="S: once for all H, or once for each")
    add(
        "--overlap-cutoff",
        type=float,
        metavar="X",
        help="leave out the directions in which S, scaled to a unit diagonal, is below X",
    )
    add(
        "--kmesh",
        metavar="AxBxC",
        help="Gamma-centred k-points of a periodic file or model; counts and energies are for one "
        "cell, or one --supercell",
    )
    add_building_arguments(parser)


def add_building_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `load` but for the files."""
    add = parser.add_argument_group("models and supercells").add_argument
    add("--model", metavar="SPEC", help="chain:N, square:LxW, cubic:LxWxH or graphene:LxW")
    add("--periodic", action="store_true", help="close the model's ends")
    add("--supercell", metavar="AxBxC", help="repeat the cell of a periodic file")
    add(
        "--open",
        type=_axes,
        default=(),
        metavar="AXES",
        help="leave these of the directions a, b, c open: bc makes a wire, c a slab",
    )
    add("--hopping-cutoff", type=float, metavar="X", help="leave out a cell's hoppings below X")
    add("--disorder", type=float, metavar="W", help="on-site noise in [-W/2, W/2]")
    add("--seed", type=int, default=0, metavar="S", help="of the disorder (default 0)")
    add("--block", type=int, metavar="K", help="take only the K-th spin or k-point of a file")


def input_paths(args: argparse.Namespace) -> list[str]:
    """The files that the command line names. `Source.files` has those read beside them too."""
    return [*args.files, *(args.overlap or ())]


def load(
    args: argparse.Namespace, comm: MPI.Comm, beside: bool = True, periodic: bool = False
) -> Source:
    """Read or build this rank's rows. Without --overlap, S may lie `beside` H. Collective.

    With --kmesh, or if asked to be `periodic`, the matrices are `PeriodicRows`.
    """
    from parerg.models import with_disorder

    if bool(args.files) == (args.model is not None):
        raise InputError("give either a matrix file or --model")
    periodic = _has_mesh(args) or periodic
    source = (_files if args.files else _model)(args, comm, periodic)
    if paths := args.overlap or (source.overlap_files if beside else ()):
        source = _with_overlap(source, paths, args, comm, periodic)
    if args.disorder is None:
        return source
    H = [with_disorder(rows, args.disorder, args.seed) for rows in source.H]
    description = f"{source.description}, disorder {args.disorder:g}, seed {args.seed}"
    return replace(source, H=H, description=description)


def operator(path: str, args: argparse.Namespace, comm: MPI.Comm) -> Rows:
    """An observable or a pattern. On a k-mesh, a periodic file keeps its shifts. Collective."""
    from parerg.io.matrices import read_matrix

    matrix = read_matrix(path, comm)
    if not (_has_mesh(args) and matrix.cell):
        return matrix.rows
    return _crystal(matrix.cell, matrix, _uncut(_tiling(args)))


def _has_mesh(args: argparse.Namespace) -> bool:
    """Whether k-points are asked for. They are refused along an open direction."""
    from parerg.driver.options import mesh_shape

    if getattr(args, "kmesh", None) is None:
        return False
    for axis in args.open:
        if mesh_shape(args.kmesh)[axis] > 1:
            raise InputError(f"the direction {'abc'[axis]} is open: give it 1 point in --kmesh")
    return True


def _crystal(cell: Cell | None, matrix: Matrix, tiling: Tiling | None) -> Rows:
    from parerg.models import Tiling
    from parerg.models.periodic import periodic_tiled

    if cell is None:
        raise InputError(f"{matrix.files[0]} ({matrix.format}) has no lattice, and so no k-points")
    return periodic_tiled(cell, tiling or Tiling(), matrix.rows.comm)


def _as_crystal(matrix: Matrix, tiling: Tiling | None) -> Matrix:
    H = _crystal(matrix.cell, matrix, tiling)
    S = matrix.overlap and _crystal(matrix.overlap_cell, matrix, _uncut(tiling))
    return replace(matrix, rows=H, overlap=S)


def _uncut(tiling: Tiling | None) -> Tiling | None:
    return tiling and replace(tiling, cutoff=0.0)


def _axes(text: str) -> tuple[int, ...]:
    letters = text.lower().replace(",", "")
    if not letters or not set(letters) <= set(_AXES):
        raise argparse.ArgumentTypeError(f"{text!r} is not a choice of the directions a, b and c")
    return tuple(sorted({_AXES[letter] for letter in letters}))


def _open_ends(args: argparse.Namespace) -> str:
    return f", open along {''.join('abc'[axis] for axis in args.open)}" if args.open else ""


def _model(args: argparse.Namespace, comm: MPI.Comm, periodic: bool) -> Source:
    from parerg.models import periodic_supercell, supercell
    from parerg.models.lattices import tiling_of
    from parerg.models.positions import cell_geometry

    for option in ("supercell", "hopping_cutoff", "block"):
        if getattr(args, option) is not None:
            raise InputError(f"--{option.replace('_', '-')} is for a file, not for --model")
    if args.open and not args.periodic:
        raise InputError("a model's ends are all open already: --open goes with --periodic")
    if periodic and not args.periodic:
        raise InputError("a model with open ends has no k-points: give --periodic")
    closed = [args.periodic and axis not in args.open for axis in range(3)]
    description = args.model + (", periodic" if args.periodic else "") + _open_ends(args)
    kind, tiling = tiling_of(args.model, closed)
    H = (periodic_supercell if periodic else supercell)(kind.cell(), tiling, comm)
    cell = cell_geometry(args.model)
    return Source(
        [H], None, description, filling=0.5, units=kind.units, geometry=cell, tiling=tiling
    )


def _tiling(args: argparse.Namespace) -> Tiling | None:
    from parerg.models.cell import Tiling, parse_shape

    if args.supercell is None and not args.open and args.hopping_cutoff is None:
        return None
    shape = () if args.supercell is None else parse_shape(args.supercell)
    periodic = tuple(axis not in args.open for axis in range(3))
    return Tiling((*shape, 1, 1, 1)[:3], periodic, args.hopping_cutoff or 0.0)


def _picked(found: list[Matrix], block: int | None) -> list[Matrix]:
    if block is None or (len(found) == 1 and block == 1):
        return found
    if not 1 <= block <= len(found):
        path = found[0].files[0]
        raise InputError(f"--block must be from 1 to {len(found)} for {path}, not {block}")
    return [replace(found[block - 1], electrons=None)]  # The file's count covers all its blocks.


def _files(args: argparse.Namespace, comm: MPI.Comm, periodic: bool) -> Source:
    from parerg.cli.slips import slips
    from parerg.io.matrices import dftb_square, read_matrices
    from parerg.models import Tiling

    if args.periodic:
        raise InputError("--periodic is for --model; a file's supercell is periodic unless --open")
    tiling = _tiling(args)
    by_file = [
        _picked(read_matrices(path, comm, tiling, overlap=False), args.block) for path in args.files
    ]
    matrices = [matrix for blocks in by_file for matrix in blocks]
    if periodic:
        matrices = [_as_crystal(matrix, tiling) for matrix in matrices]
    overlaps = [matrix.overlap for matrix in matrices if matrix.overlap is not None]
    if 0 < len(overlaps) < len(matrices):
        raise InputError("some of the files hold an overlap and others do not")
    beside = tuple(matrix.overlap_file for matrix in matrices if matrix.overlap_file)
    beside = beside[: 1 if len(set(beside)) == 1 else None] if len(beside) == len(matrices) else ()
    has_overlap = bool(overlaps or args.overlap or beside)
    units = {matrix.units for matrix in matrices} - {None}
    if len(units) > 1:
        raise InputError(f"the files differ in their units: {', '.join(sorted(map(str, units)))}")

    def agreed(name: str) -> Any:
        values = {getattr(matrix, name) for matrix in matrices}
        return values.pop() if len(values) == 1 else None

    named = zip(args.files, by_file, strict=True)
    description = ", ".join(f"{path} ({blocks[0].format})" for path, blocks in named)
    if tiling is not None:
        description += f", supercell {'x'.join(map(str, tiling.shape))}{_open_ends(args)}"
        description += f", hoppings from {tiling.cutoff:g}" if tiling.cutoff else ""
    return Source(
        [matrix.rows for matrix in matrices],
        overlaps or None,
        description + (f", block {args.block}" if args.block else ""),
        electrons=agreed("electrons"),
        spin_degeneracy=agreed("spin_degeneracy"),
        units=units.pop() if units else None,
        files=tuple(dict.fromkeys(path for matrix in matrices for path in matrix.files)),
        k_points=any(
            len(blocks) > 1 and blocks[0].format == dftb_square.NAME for blocks in by_file
        ),
        warnings=tuple(slips(args, matrices, has_overlap, tiling or Tiling())),
        overlap_files=beside,
        geometry=matrices[0].geometry,
        tiling=tiling or Tiling(),
    )


def _with_overlap(
    source: Source,
    paths: Sequence[PathLike],
    args: argparse.Namespace,
    comm: MPI.Comm,
    periodic: bool,
) -> Source:
    from parerg.io.matrices import read_matrices

    if source.S is not None:
        raise InputError(f"{args.files[0]} holds its own overlap; leave out --overlap")
    tiling = _uncut(_tiling(args)) if args.files else None
    found = []
    for path in paths:
        blocks = read_matrices(path, comm, tiling, overlap=False)
        found += _picked(blocks, args.block if len(blocks) > 1 else None)
    if len(found) not in (1, len(source.H)):
        raise InputError(
            f"there are {len(found)} overlaps for {len(source.H)} H: give one, or one for each"
        )
    if any(matrix.overlap or matrix.overlap_file for matrix in found):
        raise InputError("the file given to --overlap holds a Hamiltonian")
    if periodic:
        found = [_as_crystal(matrix, tiling) for matrix in found]
    S = [matrix.rows for matrix in found] * (len(source.H) // len(found))
    files = (*source.files, *(path for matrix in found for path in matrix.files))
    warnings = (*source.warnings, *(line for matrix in found for line in matrix.warnings))
    return replace(source, S=S, files=tuple(dict.fromkeys(files)), warnings=warnings)

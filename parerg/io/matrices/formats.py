"""The formats: which one a file has, and which one a name asks for."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from pathlib import Path
from types import ModuleType

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices import (
    abacus,
    aims,
    cp2k,
    deeph,
    dftb_sparse,
    dftb_square,
    elsi,
    market,
    matlab,
    native,
    npy,
    npz,
    petsc,
    pexsi_binary,
    pexsi_text,
    siesta,
    siesta_nc,
    tables,
    wannier,
    wannier_tb,
)
from parerg.io.matrices.assembly import finished
from parerg.io.matrices.files import COMPRESSORS, File, naming, reading_errors
from parerg.io.matrices.matrix import Matrix, checked_notes
from parerg.io.matrices.text import content, head_lines
from parerg.io.paths import PathLike
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows
from parerg.models import Tiling
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI

# Each has NAME, `recognises(head)` and `read(file)`. The surest signs come first.
_READERS: tuple[ModuleType, ...] = (
    *(native, npz, npy, matlab, petsc, elsi, cp2k, siesta, abacus, pexsi_binary),
    *(market, aims, dftb_square, wannier_tb, pexsi_text, dftb_sparse, wannier, tables),
)
# These hold a periodic cell, and have `read(file, tiling)`.
_CELL_READERS = (siesta, dftb_sparse, wannier, wannier_tb, abacus, deeph, siesta_nc, aims)
# These share HDF5's signature with parerg's own file, and have `holds(path)` for `recognises`.
_HDF5_READERS = (siesta_nc, deeph)

WRITERS: dict[str, Callable[[Path, Matrix], None]] = {
    "mtx": market.write,
    "h5": native.write,
    "npz": npz.write,
    "petsc": petsc.write,
    "elsi": elsi.write,
    "pexsi-text": pexsi_text.write,
    "pexsi-binary": pexsi_binary.write,
}
_SUFFIXES = {
    ".mtx": "mtx",
    ".h5": "h5",
    ".hdf5": "h5",
    ".npz": "npz",
    ".petsc": "petsc",
    ".csc": "elsi",
    ".matrix": "pexsi-text",
}


def read_matrices(
    path: PathLike, comm: MPI.Comm, tiling: Tiling | None = None, *, overlap: bool = True
) -> list[Matrix]:
    """Return the matrices in a file or a program's folder: one, or one for each channel.

    The format is recognised from the content. A file that holds a periodic cell gives the
    supercell of `tiling`, by default one periodic cell. Each matrix is square and finite, and is
    complex only if it must be. Whether it is Hermitian is left to the solver. With `overlap`, the
    S that a program has put beside its H is read too. Collective.

    Example: `up, down = read_matrices("OUT.ABACUS", comm, Tiling((4, 4, 1)))`.
    """
    if not os.fspath(path):
        raise InputError("the name of a matrix file is empty")
    with naming(path):
        paths = on_root(comm, lambda: _files_of(path))
    found = [matrix for one in paths for matrix in _read(one, comm, tiling)]
    if not (overlap and (beside := found[0].overlap_file)):
        return found
    S = _read(beside, comm, tiling and replace(tiling, cutoff=0.0))[0]
    return [
        replace(H, overlap=S.rows, overlap_cell=S.cell, files=(*H.files, *S.files)) for H in found
    ]


def _files_of(path: PathLike) -> list[PathLike]:
    """Return the file itself, or the Hamiltonians in a folder."""
    if not os.path.isdir(path):
        return [path]
    found = hamiltonians_in(Path(path))
    if not found:
        raise InputError(
            "it is a folder, with no Hamiltonian of DeepH, DeePTB, ABACUS or FHI-aims: name a "
            "matrix file"
        )
    # Two files that differ only in a digit, or in up and dn, are the spins.
    names = set(map(_plain_name, found))
    if len({re.sub(r"[0-9]|up|dn", "", name) for name in names}) > 1 or len(names) < len(found):
        raise InputError(f"it holds {' and '.join(file.name for file in found)}: name one")
    return list(found)


def hamiltonians_in(folder: Path) -> list[Path]:
    """Return the files that have a program's name for H, with spin up first. Not collective."""
    with reading_errors():
        files = sorted(folder.iterdir(), key=lambda file: ("_dn" in file.name, file.name))
    for reader in (deeph, abacus, aims):
        if found := [file for file in files if reader.IN_FOLDER.fullmatch(_plain_name(file))]:
            return found
    return []


def _plain_name(file: Path) -> str:
    return file.stem if file.suffix in COMPRESSORS else file.name


def _read(path: PathLike, comm: MPI.Comm, tiling: Tiling | None) -> list[Matrix]:
    with naming(path), np.errstate(all="ignore"):  # What overflows is refused at the end.
        file = File.at(path, comm)
        reader = _reader(file)
        if reader in _CELL_READERS:
            found = reader.read(file, tiling or Tiling())
        elif tiling in (None, Tiling()):
            found = reader.read(file)
        else:
            raise InputError(f"a {reader.NAME} file has no lattice to build a supercell from")
        return [
            replace(
                matrix,
                rows=finished(matrix.rows),
                overlap=matrix.overlap and finished(matrix.overlap),
                files=(file.path, *matrix.files),
            )
            for matrix in found
        ]


def _reader(file: File) -> ModuleType:
    """Return the module for the file's format. Only bare numbers are told apart by their name."""
    reader = next((reader for reader in _READERS if reader.recognises(file.head)), None)
    if reader in (None, tables) and aims.is_named(file):
        return aims
    if reader is None:
        raise InputError(_unknown(file.head))
    if reader is tables and cp2k.is_named(file):
        return cp2k
    if reader is not native or b"parerg" in file.head:
        return reader

    def look() -> list[bool]:
        with file.unpacked(MPI.COMM_SELF) as path:
            return [other.holds(path) for other in _HDF5_READERS]

    return next(compress(_HDF5_READERS, on_root(file.comm, look)), native)


def read_matrix(path: PathLike, comm: MPI.Comm, tiling: Tiling | None = None) -> Matrix:
    """Return the matrix in a file that holds just one. Collective.

    The arguments are those of `read_matrices`. For example, `read_matrix("H.mtx", comm).rows` is
    this rank's part of H.
    """
    first, *others = read_matrices(path, comm, tiling)
    if others:
        raise InputError(
            f"{path} holds {len(others) + 1} matrices; pick one with parerg convert --block"
        )
    return first


def output_format(path: PathLike, format: str | None = None, periodic: bool = False) -> str:
    """Return the format in which to write `path`: `format`, or else that of the suffix.

    A `periodic` matrix needs a format that can hold its shifts.
    """
    name = Path(os.fspath(path).lower())
    compressed = name.suffix in COMPRESSORS
    format = format or _SUFFIXES.get(Path(name.stem).suffix if compressed else name.suffix)
    if format is None:
        known = ", ".join(_SUFFIXES)
        raise InputError(f"cannot tell a format from the name {path}: end it with one of {known}")
    if format not in WRITERS:
        raise InputError(f"unknown format {format!r}: choose from {', '.join(WRITERS)}")
    if periodic and format not in ("mtx", "h5"):
        raise InputError(f"cannot write {path}: the result of a k-mesh needs .mtx or .h5")
    if compressed and format in ("h5", "npz"):
        raise InputError(f"cannot write {path}: {format} files are not compressed from outside")
    return format


def write_matrix(
    path: PathLike,
    rows: Rows,
    *,
    format: str | None = None,
    electrons: float | None = None,
    units: str | None = None,
    spin_degeneracy: int | None = None,
) -> None:
    """Write a matrix exactly, whole or not at all. Collective.

    Matrix Market and HDF5 keep the last three, and ELSI the electron count.
    """
    writer = WRITERS[output_format(path, format, isinstance(rows, PeriodicRows))]
    count = None if electrons is None else float(electrons)
    notes = checked_notes({"electrons": count, "units": units, "spin_degeneracy": spin_degeneracy})
    is_complex = rows.comm.allreduce(int(rows.local.dtype.kind == "c"))
    rows = rows.with_values(rows.local.data.astype(complex if is_complex else float, copy=False))
    writer(Path(path), Matrix(rows, **notes))


def _unknown(head: bytes) -> str:
    """Return why a file cannot be read, as far as its start tells."""
    if head.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer; fetch the file with git lfs pull"
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        return "it is compressed with zstd; decompress it, or use gzip, bzip2 or xz"
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "it is a netCDF-3 file; SIESTA writes H to a netCDF-4 file with CDF.Save true"
    if head[257:262] == b"ustar":
        return "it is a tar archive; extract the matrix first"
    lines = head_lines(head)
    first = next(((k, line) for k, line in enumerate(map(content, lines), 1) if line), None)
    if first is None:
        return "it is empty, or begins with nothing but blanks and comments"
    known = ", ".join(reader.NAME for reader in (*_HDF5_READERS, *_READERS))
    clue = (
        f" (line {first[0]} is {first[1][:40]!r})"
        if first[1][:40].replace("\t", " ").isprintable()
        else ""
    )
    return (
        f"its format is not known: it has no %%MatrixMarket banner{clue} and none of the other "
        f"headers; known are {known}"
    )

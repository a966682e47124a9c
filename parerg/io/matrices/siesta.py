"""SIESTA's HSX and TSHS files, through sisl.

sisl runs as a child of rank 0, since its Fortran ends the process that gives it a damaged file.
"""

import io
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.binary import words
from parerg.io.matrices.child import arrays_from
from parerg.io.matrices.files import File, reading_errors
from parerg.io.matrices.matrix import Matrix, Recorded
from parerg.models.cell import Cell, Tiling, tiled
from parerg.models.geometry import Geometry, alternating_spins
from parerg.parallel.comm import collective_errors
from parerg.parallel.runtime import MPI

NAME = "SIESTA HSX or TSHS"
RYDBERG = 13.605693122994  # in eV (CODATA 2018)
# The record that ends with the Fermi level, the electron count and the temperature.
_COUNT_RECORD = {"HSX": 3, "TSHS": 6}
# The record of flags, such as that for double precision or for a run at Gamma alone.
_FLAG_RECORD = {"HSX": 1, "TSHS": 4}


def recognises(head: bytes) -> bool:
    """Return whether the file begins with the Fortran records of either kind."""
    return _kind(head) is not None


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell's H for each spin, in eV and with SIESTA's zero of energy, and its S."""
    comm, kind = file.comm, _kind(file.head)
    assert kind is not None
    arrays: dict[str, np.ndarray] = {}
    facts = None
    with collective_errors(comm):
        if comm.rank == 0:
            with file.unpacked(MPI.COMM_SELF) as path:
                _check_sizes(file.head, kind, path.stat().st_size)
                with reading_errors(), path.open("rb") as stream:
                    ends = list(_record_ends(stream))
                    electrons, recorded = _settings(stream, ends, kind, file.head)
                with _portable(path, ends, kind) as readable:
                    arrays = _through_sisl(readable, kind)
            names = [name.removesuffix("_value") for name in arrays if name.endswith("_value")]
            types = {name: arrays[f"{name}_value"].dtype for name in names}
            orbitals, spin = int(arrays["orbitals"]), bool(arrays["spin"])
            facts = types, orbitals, spin, electrons, recorded, geometry_of(arrays)
    types, orbitals, spin, electrons, recorded, geometry = comm.bcast(facts)

    def cell(name: str) -> Cell:
        parts = [f"{name}_{part}" for part in ("shift", "row", "column", "value")]
        found = [Cell(orbitals, *map(arrays.pop, parts))] if comm.rank == 0 else []
        return Cell.joined(orbitals, found, types[name])

    overlap = cell("S")
    S = tiled(overlap, Tiling(tiling.shape, tiling.periodic), comm)
    cells = [cell(name) for name in types if name != "S"]
    return [
        Matrix(
            tiled(H, tiling, comm),
            f"SIESTA {kind}",
            electrons and electrons * tiling.cells,
            "eV",
            S,
            int(spin) or None,
            geometry=geometry,
            cell=H,
            overlap_cell=overlap,
            spin=number if len(cells) == 2 else None,
            recorded=recorded,
        )
        for number, H in enumerate(cells, 1)
    ]


def geometry_of(arrays: dict[str, np.ndarray]) -> Geometry:
    """Return the atoms among the arrays that `sisl_export` gives."""
    species = tuple(arrays["species"].tolist()) if "species" in arrays else None
    spinors = arrays["spin"] and "H1_value" not in arrays
    lattice, positions, atom = (arrays.get(name) for name in ("lattice", "positions", "atom"))
    spin = alternating_spins(int(arrays["orbitals"])) if spinors else None
    return Geometry(lattice, positions, atom, species, spin)


def recorded_run(cells: np.ndarray, displacement: np.ndarray, temperature: float) -> Recorded:
    """Return the mesh of SIESTA's block kgrid_Monkhorst_Pack, if it is diagonal, and kT in eV."""
    kT = RYDBERG * temperature if 0 < temperature < 1 else None
    lengths = np.diagonal(cells)
    if (cells != np.diag(lengths)).any() or lengths.min() < 1 or not (abs(displacement) < 9).all():
        return Recorded(kT=kT)
    shift = tuple(displacement.tolist()) if displacement.any() else None
    return Recorded(tuple(lengths.tolist()), shift, kT)


def _kind(head: bytes) -> str | None:
    first = words(head, "<i4", 7) or [0] * 7
    if first[0] == first[2] == 4:  # The version. HSX has a flag next, and TSHS five sizes.
        return {4: "HSX", 20: "TSHS"}.get(first[3])
    return "HSX" if first[0] == first[5] == 16 and first[6] == 4 else None


def _check_sizes(head: bytes, kind: str, length: int) -> None:
    """Refuse counts of atoms, orbitals, spins, cells or entries that the file has no room for."""
    first = words(head, "<i4", 14)
    if not first:
        raise InputError("the file is cut off inside its header")
    if kind == "TSHS":
        counts = [first[4], first[5], first[6] // max(first[5], 1), first[7], first[8]]
    elif first[0] == 4:
        counts = [*first[7:11], math.prod(first[11:14])]
    else:
        counts = [first[1], first[2] // max(first[1], 1), first[3], first[4]]
    for count in counts:
        if not 0 < count <= length // 4:
            raise InputError(
                f"the header has the count {count:,}, which a file of {length:,} bytes cannot hold"
            )


def _settings(
    stream: io.BufferedReader, ends: list[int], kind: str, head: bytes
) -> tuple[float | None, Recorded | None]:
    """Return the electron count, the mesh and the temperature, which sisl does not pass on.

    `ends` are the ends of the file's records.
    """

    def tail(record: int, length: int) -> bytes:
        stream.seek(ends[record] - length)
        return stream.read(length)

    first = words(head, "<i4", 14)
    version, orbitals, spins, gamma = first[1] * (first[0] == 4), first[1], first[3], first[7]
    # SIESTA 4's HSX has three records of sizes, or four with k-points, and then one for each
    # orbital's columns, H of each spin, and S. The next holds the count and the temperature.
    record = _COUNT_RECORD[kind] if version else 3 + (not gamma) + orbitals * (2 + spins)
    if record >= len(ends) or (length := ends[record] - ends[record - 1] - 8) < 16:
        return None, None
    fermi_level, count, temperature = np.frombuffer(tail(record, 24), "<f8").tolist()
    # In a file that sisl wrote, the Fermi level is 0 and the rest are placeholders.
    if not ((fermi_level != 0 if version else length == 16) and 0 < count < 2**31):
        return None, None
    # Nine integers and three reals give the mesh. HSX has them from version 2, after the species.
    record, mesh = 5 if kind == "TSHS" else 6 + first[10] if version > 1 else len(ends), bytes(60)
    if record < len(ends) and ends[record] - ends[record - 1] - 8 == len(mesh):
        mesh = tail(record, len(mesh))
    cells, displacement = np.frombuffer(mesh[:36], "<i4"), np.frombuffer(mesh[36:], "<f8")
    return round(count, 9), recorded_run(cells.reshape(3, 3), displacement, temperature)


@contextmanager
def _portable(path: Path, ends: list[int], kind: str) -> Iterator[Path]:
    """Give the file, or a copy with 1 for true where Intel's Fortran wrote -1.

    sisl misreads that -1.
    """
    record = _FLAG_RECORD[kind]
    start = ends[record - 1] + 8 if record < len(ends) else 0
    count = min((ends[record] - start) // 4, 3) if start else 0
    with reading_errors():
        flags = np.fromfile(path, "<i4", count, offset=start)
    if -1 not in flags:
        yield path
        return
    with ExitStack() as stack:
        try:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
            with open(shutil.copyfile(path, copy), "r+b") as stream:
                stream.seek(start)
                stream.write(abs(flags).tobytes())
        except OSError as error:
            raise InputError(f"cannot copy it into TMPDIR: {error.strerror}") from None
        yield copy


def _record_ends(stream: io.BufferedReader) -> Iterator[int]:
    while marker := stream.read(4):
        end = stream.seek(abs(int.from_bytes(marker, "little", signed=True)), os.SEEK_CUR)
        if len(marker) < 4 or stream.read(4) != marker or not any(marker):
            raise InputError("the file is cut off or damaged: a Fortran record is not whole")
        yield end


def _through_sisl(path: Path, kind: str) -> dict[str, np.ndarray]:
    if find_spec("sisl") is None:
        raise InputError(f"reading SIESTA's {kind} files needs sisl: pip install 'sisl>=0.16'")
    return arrays_from("sisl_export.py", "sisl", path, kind)

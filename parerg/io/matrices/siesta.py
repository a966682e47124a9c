"""SIESTA's HSX and TSHS files, through sisl.

sisl runs as a child of rank 0, since its Fortran ends the process that gives it a damaged file.
"""

import io
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.binary import words
from parerg.io.matrices.files import File, reading_errors
from parerg.io.matrices.matrix import Matrix
from parerg.models.cell import Cell, Tiling, tiled
from parerg.parallel.comm import collective_errors
from parerg.parallel.runtime import MPI

NAME = "SIESTA HSX or TSHS"
# The record that ends with the Fermi level, the electron count and the temperature.
_COUNT_RECORD = {"HSX": 3, "TSHS": 6}


def recognises(head: bytes) -> bool:
    """Whether the file begins with the Fortran records of either kind."""
    return _kind(head) is not None


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """The supercell's H for each spin, in eV and with SIESTA's zero of energy, and its S."""
    comm, kind = file.comm, _kind(file.head)
    assert kind is not None
    arrays: dict[str, np.ndarray] = {}
    facts = None
    with collective_errors(comm):
        if comm.rank == 0:
            with file.unpacked(MPI.COMM_SELF) as path:
                _check_sizes(file.head, kind, path.stat().st_size)
                electrons = _electrons(path, kind, versioned=file.head[0] == 4)
                arrays = _through_sisl(path, kind)
            names = [name.removesuffix("_value") for name in arrays if name.endswith("_value")]
            types = {name: arrays[f"{name}_value"].dtype for name in names}
            facts = types, int(arrays["orbitals"]), bool(arrays["spin"]), electrons
    types, orbitals, spin, electrons = comm.bcast(facts)

    def cell(name: str) -> Cell:
        parts = [f"{name}_{part}" for part in ("shift", "row", "column", "value")]
        found = [Cell(orbitals, *map(arrays.pop, parts))] if comm.rank == 0 else []
        return Cell.joined(orbitals, found, types[name])

    S = tiled(cell("S"), Tiling(tiling.shape, tiling.periodic), comm)
    count = electrons and electrons * tiling.cells
    return [
        Matrix(tiled(cell(name), tiling, comm), f"SIESTA {kind}", count, "eV", S, int(spin) or None)
        for name in types
        if name != "S"
    ]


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


def _electrons(path: Path, kind: str, versioned: bool) -> float | None:
    """Check that the records are whole, and take the count that sisl does not pass on."""
    with reading_errors(), path.open("rb") as stream:
        ends = [end for k, end in enumerate(_record_ends(stream)) if k == _COUNT_RECORD[kind]]
        if not (versioned and ends):
            return None
        stream.seek(ends[0] - 24)
        fermi_level, count, _ = np.frombuffer(stream.read(24), "<f8").tolist()
    # In a file that sisl wrote, the Fermi level is 0 and the count is a placeholder.
    return round(count, 9) if fermi_level != 0 and 0 < count < 2**31 else None


def _record_ends(stream: io.BufferedReader) -> Iterator[int]:
    while marker := stream.read(4):
        end = stream.seek(abs(int.from_bytes(marker, "little", signed=True)), os.SEEK_CUR)
        if len(marker) < 4 or stream.read(4) != marker or not any(marker):
            raise InputError("the file is cut off or damaged: a Fortran record is not whole")
        yield end


def _through_sisl(path: Path, kind: str) -> dict[str, np.ndarray]:
    if find_spec("sisl") is None:
        raise InputError(f"reading SIESTA's {kind} files needs sisl: pip install 'sisl>=0.16'")
    script = Path(__file__).with_name("sisl_export.py")
    command = [sys.executable, "-P", str(script), kind, os.path.abspath(path)]
    child = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    if child.returncode or not child.stdout:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        cause = said if child.returncode >= 0 and said else "a crash"
        raise InputError(f"sisl cannot read it; is it damaged? ({cause})")
    with np.load(io.BytesIO(child.stdout)) as arrays:
        return dict(arrays)

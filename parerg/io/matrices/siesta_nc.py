"""SIESTA's NAME.nc. A netCDF-4 file is HDF5, so each rank reads its own rows with h5py."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.assembly import periodic_rows
from parerg.io.matrices.files import File
from parerg.io.matrices.foreign_hdf5 import array, opened
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.siesta import RYDBERG, recorded_run
from parerg.models.cell import MAX_SHIFT, Cell, Tiling
from parerg.models.geometry import BOHR, Geometry, alternating_spins
from parerg.models.limits import check_size
from parerg.parallel.comm import collective_errors, offsets, on_root, own_range
from parerg.parallel.runtime import MPI

NAME = "SIESTA nc"


def holds(path: Path) -> bool:
    """Return whether an HDF5 file has SIESTA's group of sparse matrices. Not collective."""
    try:
        with opened(path) as file:
            return "SPARSE" in file
    except InputError:
        return False


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell's H for each spin, in eV and with SIESTA's zero of energy, and its S."""
    comm = file.comm
    with file.on_each_node() as path:
        with collective_errors(comm), opened(path) as nc:
            counts, components = _sizes(nc)
        size = 2 if components > 2 else 1  # rows for each orbital
        check_size(size * len(counts), size**2 * int(counts.sum()), comm)
        with collective_errors(comm), opened(path) as nc:
            overlap, values = _own_rows(nc, counts, comm)
        facts = on_root(comm, lambda: _facts(path, len(counts), size, tiling.cells))
    if size == 2:
        cells = [_spinors(overlap, _spin_blocks(values))]
        overlap = _spinors(overlap, {(0, 0): overlap.value, (1, 1): overlap.value})
    else:
        cells = [replace(overlap, value=value) for value in values]
    S = periodic_rows(overlap, replace(tiling, cutoff=0.0), comm)
    return [
        Matrix(
            periodic_rows(H, tiling, comm),
            NAME,
            units="eV",
            overlap=S,
            spin_degeneracy=1 if components > 1 else None,
            cell=H,
            overlap_cell=overlap,
            spin=number if components == 2 else None,
            **facts,
        )
        for number, H in enumerate(cells, 1)
    ]


def _sizes(nc: h5py.File) -> tuple[np.ndarray, int]:
    """Return the number of entries in each row, and that of the spin components of H."""
    if "SPARSE/H" not in nc:
        raise InputError("it has no Hamiltonian: run SIESTA with CDF.Save and SaveHS true")
    counts = array(nc, "SPARSE/n_col", "iu", None)[()].astype(np.int64)
    entries = len(array(nc, "SPARSE/list_col", "iu", None))
    if ((counts < 0) | (counts > entries)).any() or counts.sum() != entries:
        raise InputError(f"its n_col does not add up to the {entries:,} entries of list_col")
    H = array(nc, "SPARSE/H", "f", None, entries)
    if (unit := _text(H.attrs.get("unit", "Ry"))) != "Ry":
        raise InputError(f"the unit of its H is {unit[:20]!r}, not Ry")
    if len(H) not in (1, 2, 4, 8):
        raise InputError(f"its H has {len(H)} spin components; 1, 2, 4 and 8 are read, Nambu's not")
    return counts, len(H)


def _own_rows(nc: h5py.File, counts: np.ndarray, comm: MPI.Comm) -> tuple[Cell, np.ndarray]:
    """Return S in this rank's rows of the file, and the components of H at the same places."""
    n, starts = len(counts), offsets(counts)
    first, last = own_range(n, comm)
    own = slice(int(starts[first]), int(starts[last]))
    shifts = array(nc, "SPARSE/isc_off", "i", None, 3)[()]
    if ((shifts < -MAX_SHIFT) | (shifts > MAX_SHIFT)).any():
        raise InputError(f"a cell of its isc_off is outside the limits of {MAX_SHIFT:,} cells")
    cell, column = np.divmod(nc["SPARSE/list_col"][own].astype(np.int64) - 1, n)
    if ((cell < 0) | (cell >= len(shifts))).any():
        raise InputError(f"a column of its list_col is outside 1 to {n * len(shifts):,}")
    row = np.repeat(np.arange(first, last), counts[first:last])
    S = array(nc, "SPARSE/S", "f", int(starts[-1]))[own].astype(float)
    # SIESTA stores by columns: its row is the second index of H. That matters for spinors alone.
    overlap = Cell.joined(n, [Cell(n, -shifts[cell], column, row, S)])
    return overlap, RYDBERG * nc["SPARSE/H"][:, own].astype(float)


def _spin_blocks(h: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Return the 2 x 2 blocks that the 4 non-collinear or 8 spin-orbit components stand for."""
    up, down, back = h[0] + 0j, h[1] + 0j, h[2] + 1j * h[3]
    if len(h) == 8:
        up, down, back = h[0] + 1j * h[4], h[1] + 1j * h[5], h[6] + 1j * h[7]
    return {(0, 0): up, (1, 1): down, (0, 1): h[2] - 1j * h[3], (1, 0): back}


def _spinors(places: Cell, blocks: dict[tuple[int, int], np.ndarray]) -> Cell:
    """Return the cell with a 2 x 2 block at each of the `places`, and spin as its fastest index."""
    n = 2 * places.orbitals
    parts = [
        Cell(n, places.shift, 2 * places.row + a, 2 * places.column + b, value)
        for (a, b), value in blocks.items()
    ]
    return Cell.joined(n, parts)


def _facts(path: Path, orbitals: int, size: int, cells: int) -> dict[str, Any]:
    """Return the fields of `Matrix` for the atoms, the count and the settings of the run."""

    def optional(name: str, kinds: str, *shape: int | None) -> np.ndarray | None:
        return array(nc, name, kinds, *shape)[()] if name in nc else None

    with opened(path) as nc:
        facts: dict[str, Any] = {"geometry": _geometry(nc, orbitals, size)}
        levels, count = optional("Ef", "f", None), optional("Qtot", "f", 1)
        mesh, shift = optional("SETTINGS/BZ", "i", 3, 3), optional("SETTINGS/BZ_displ", "f", 3)
        temperature = optional("SETTINGS/ElectronicTemperature", "f", 1)
    # In a file that sisl wrote, the Fermi level is 0 and the rest are placeholders.
    if levels is None or not levels.any():
        return facts
    if count is not None and 0 < count[0] < 2**31:
        facts["electrons"] = round(float(count[0]), 9) * cells
    if mesh is not None and shift is not None and temperature is not None:
        facts["recorded"] = recorded_run(mesh, shift, float(temperature[0]))
    if levels.min() < levels.max():
        facts["warnings"] = ("SIESTA's run had a Fermi level for each spin: give its --moment",)
    return facts


def _geometry(nc: h5py.File, orbitals: int, size: int) -> Geometry:
    positions = BOHR * array(nc, "xa", "f", None, 3)[()]
    each = np.diff(array(nc, "lasto", "iu", len(positions))[()].astype(np.int64), prepend=0)
    if ((each < 0) | (each > orbitals)).any() or each.sum() != orbitals:
        raise InputError(f"its lasto does not share the {orbitals:,} orbitals among the atoms")
    species = None
    if "BASIS/basis" in nc:  # A group for each species has its label, and the ID that atoms cite.
        groups = {name: group.attrs.get("ID") for name, group in nc["BASIS"].items()}
        labels = {int(np.ravel(ID)[0]): name for name, ID in groups.items() if ID is not None}
        IDs = array(nc, "BASIS/basis", "iu", len(positions))[()].tolist()
        species = tuple(labels[ID] for ID in IDs) if set(IDs) <= set(labels) else None
    atom = np.repeat(np.arange(len(each)), size * each)
    spin = alternating_spins(len(atom)) if size == 2 else None
    return Geometry(BOHR * array(nc, "cell", "f", 3, 3)[()], positions, atom, species, spin)


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)

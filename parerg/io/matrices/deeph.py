"""The Hamiltonians and overlaps of DeepH and DeePTB, with what their folder tells of them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices import deeph_folder
from parerg.io.matrices.assembly import periodic_rows
from parerg.io.matrices.deeph_blocks import (
    DEEPTB,
    Blocks,
    first_block_rows,
    layout_of,
    read_blocks,
)
from parerg.io.matrices.files import File, naming
from parerg.io.matrices.matrix import Matrix
from parerg.models.cell import Cell, Tiling, labels
from parerg.models.limits import allowed_asymmetry, check_size
from parerg.parallel.comm import collective_errors, offsets, on_root, route
from parerg.parallel.runtime import MPI

NAME = "DeepH or DeePTB"
_HAMILTONIANS = (
    *("hamiltonians.h5", "hamiltonian.h5"),
    *("hamiltonians_pred.h5", "hamiltonian_pred.h5", "predicted_hamiltonians.h5"),
)
_OVERLAPS = ("overlaps.h5", "overlap.h5")
IN_FOLDER = re.compile("|".join(map(re.escape, _HAMILTONIANS)))
# A network predicts the two directions of a hopping apart, each to a few meV. They are averaged.
# These shares of the largest hopping are more than a good model's error, and more than any.
SUSPECT, NOT_HERMITIAN = 0.005, 0.1
BATCH = 2**12  # blocks, which bounds the temporary arrays


def holds(path: Path) -> bool:
    """Return whether an HDF5 file has blocks in one of the layouts. Not collective."""
    return layout_of(path) is not None


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """Return the supercell, in eV. A file whose name has "overlap" in it is taken for S."""
    comm, folder = file.comm, file.path.parent
    told = on_root(comm, lambda: deeph_folder.info(folder))
    with file.on_each_node() as path:
        layout = on_root(comm, lambda: layout_of(path))
        assert layout is not None
        blocks = read_blocks(path, layout, comm)
    orbitals = _orbitals(blocks, comm)
    blocks, has_lone, warnings = _hermitian(blocks, file, keeps_lone=layout == DEEPTB)
    is_overlap = "overlap" in file.path.name.lower()
    copies = 2 if is_overlap and _lacks_spin(file, int(orbitals[0]), told["spinful"]) else 1
    check_size(copies * int(orbitals.sum()), copies * comm.allreduce(len(blocks.values)), comm)
    cell = _cell(blocks, orbitals, copies)
    del blocks
    cell = cell.both_ways() if has_lone else cell
    name = "DeePTB" if layout == DEEPTB else "DeepH"
    matrix = Matrix(periodic_rows(cell, tiling, comm), name, cell=cell, warnings=warnings)
    return [matrix if is_overlap else _hamiltonian(matrix, file, orbitals, told, tiling.cells)]


def _hamiltonian(H: Matrix, file: File, orbitals: np.ndarray, told: dict, cells: int) -> Matrix:
    """Return H with its overlap's file, its spin and its atoms, which have so many `orbitals`."""
    predicted = ("predicted_overlaps.h5",) * file.path.name.startswith("predicted_")
    overlap = next(iter(file.beside(*predicted, *_OVERLAPS)), None)
    spinful, warnings = told["spinful"], H.warnings
    if spinful is None and not (orbitals % 2).any():
        spinful = overlap is not None and 2 * _first_block_rows(overlap, file) == orbitals[0]
        if not spinful and H.rows.local.dtype.kind == "c":
            spinful = True
            warnings += (
                f"{file.path} is complex, and is taken to hold both spins, with one electron in a "
                'state: say which in an info.json beside it, as {"spinful": true} or false',
            )
    atom = np.repeat(np.arange(len(orbitals)), orbitals)
    folder, fractional = file.path.parent, told["fractional"]
    geometry = on_root(file.comm, lambda: deeph_folder.geometry(folder, atom, fractional))
    # A spinful atom has all its up orbitals first.
    is_up = np.arange(len(atom)) - offsets(orbitals)[atom] < orbitals[atom] // 2
    return replace(
        H,
        electrons=told["electrons"] and float(told["electrons"] * cells),
        units="eV",
        spin_degeneracy=1 if spinful else None,
        files=tuple(file.beside(*deeph_folder.SIDE_FILES)),
        geometry=replace(geometry, spin=np.where(is_up, 1, -1) if spinful else None, warnings=()),
        needs_overlap=not told["orthogonal"],
        overlap_file=overlap,
        warnings=warnings + geometry.warnings,
        assumed=("no spin",) * (told["spinful"] is None and not spinful),
    )


def _first_block_rows(path: Path, beside: File) -> int:
    with naming(path), File.at(path, beside.comm).on_each_node() as plain:
        return on_root(beside.comm, lambda: first_block_rows(plain))


def _lacks_spin(overlap: File, orbitals: int, spinful: bool | None) -> bool:
    """Return whether this S, whose first atom has so many `orbitals`, is for one of H's spins."""
    if spinful is False:
        return False
    for path in overlap.beside(*_HAMILTONIANS)[:1]:
        return _first_block_rows(path, overlap) == 2 * orbitals
    return bool(spinful)


def _orbitals(blocks: Blocks, comm: MPI.Comm) -> np.ndarray:
    """Return each atom's number of orbitals, from the shapes of the blocks."""
    atoms = blocks.pairs[:, 3:]
    count = comm.allreduce(int(atoms.max(initial=0)), op=MPI.MAX) + 1
    if count > 2 * comm.allreduce(len(atoms)):
        raise InputError(f"it names atom {count:,}, but has too few blocks for so many")
    orbitals = np.zeros(count, np.int64)
    orbitals[atoms] = blocks.shapes
    comm.Allreduce(MPI.IN_PLACE, orbitals, op=MPI.MAX)
    if not orbitals.all():
        raise InputError(f"atom {orbitals.argmin() + 1}, counting from 1, has no block")
    with collective_errors(comm):
        for atom in atoms[orbitals[atoms] != blocks.shapes][:1]:
            raise InputError(f"the blocks of atom {atom + 1}, counting from 1, differ in size")
    return orbitals


def _places(blocks: Blocks) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield ranges of the values, with the block of each value and its row and column in that."""
    sizes, starts = blocks.sizes, offsets(blocks.sizes)
    for first in range(0, len(sizes), BATCH):
        last = min(first + BATCH, len(sizes))
        block = np.repeat(np.arange(first, last), sizes[first:last])
        place = np.arange(starts[first], starts[last]) - starts[block]
        i, j = np.divmod(place, blocks.shapes[block, 1])
        yield slice(starts[first], starts[last]), block, i, j


def _hermitian(
    blocks: Blocks, file: File, keeps_lone: bool
) -> tuple[Blocks, bool, tuple[str, ...]]:
    """Average each block (R, i, j) with the adjoint of its partner (-R, j, i), on one rank.

    A block without a partner must be nil, unless the layout `keeps_lone` ones. Return the blocks,
    whether any lone one is kept, and the warnings.
    """
    comm = file.comm
    ranks = (blocks.pairs[:, 3:].sum(axis=1) + abs(blocks.pairs[:, :3]).sum(axis=1)) % comm.size
    if comm.size > 1:
        each = np.repeat(ranks.astype(np.min_scalar_type(comm.size)), blocks.sizes)
        blocks = Blocks(
            *route(comm, ranks, blocks.pairs, blocks.shapes), *route(comm, each, blocks.values)
        )
    pairs, values, starts = blocks.pairs, blocks.values, offsets(blocks.sizes)
    table = Cell(0, pairs[:, :3], pairs[:, 3], pairs[:, 4], np.zeros(len(pairs)))
    own, reverse = labels(table, table.reversed())
    index = np.full(2 * len(own), -1)
    index[own] = np.arange(len(own))
    partner, mean = index[reverse], np.empty_like(values)
    sizes = np.zeros(4)  # of the largest entry, hopping, asymmetry and entry without a partner
    for span, block, i, j in _places(blocks):
        lone, value = partner[block] < 0, values[span]
        mirror = values[np.where(lone, 0, starts[partner[block]] + j * blocks.shapes[block, 0] + i)]
        mean[span] = np.where(lone, keeps_lone * value, value / 2 + mirror.conj() / 2)
        size, on_site = abs(value), (partner[block] == block) & (i == j)
        parts = size, size[~on_site], 2 * abs(value - mean[span])[~lone], size[lone]
        sizes = np.maximum(sizes, [part.max(initial=0) for part in parts])
    largest, hopping, asymmetry, alone = np.max(comm.allgather(sizes), axis=0)
    with collective_errors(comm):
        if not np.isfinite(largest):
            raise InputError("one of its entries is not a finite number")
        if (index[own] != np.arange(len(own))).any():
            raise InputError("it lists a block twice")
    if not keeps_lone and alone > allowed_asymmetry(hopping, largest):
        raise InputError("it is not Hermitian: a block [R, i, j] is there without [-R, j, i]")
    amount = f"differs from its adjoint by {asymmetry:.2g}, with hoppings up to {hopping:.2g}"
    if asymmetry > allowed_asymmetry(hopping, largest, NOT_HERMITIAN):
        raise InputError(f"it is not Hermitian: it {amount}")
    suspect = asymmetry > allowed_asymmetry(hopping, largest, SUSPECT)
    warning = f"{file.path} {amount}; the two were averaged: check the model that predicted it"
    return replace(blocks, values=mean), bool(keeps_lone and alone), (warning,) * bool(suspect)


def _cell(blocks: Blocks, orbitals: np.ndarray, copies: int) -> Cell:
    """Return the couplings. With two `copies`, each block stands once for each spin."""
    first, count = copies * offsets(orbitals), len(blocks.values)
    row, column = np.empty((2, copies, count), np.int32)
    for span, block, i, j in _places(blocks):
        for spin in range(copies):
            for index, place, atom in (row, i, blocks.pairs[:, 3]), (column, j, blocks.pairs[:, 4]):
                own = atom[block]
                index[spin, span] = first[own] + spin * orbitals[own] + place
    shift = np.tile(blocks.pairs[:, :3].astype(np.int32), (copies, 1))
    shift = np.repeat(shift, np.tile(blocks.sizes, copies), axis=0)
    values = np.tile(blocks.values, 2) if copies == 2 else blocks.values
    return Cell(int(first[-1]), shift, row.ravel(), column.ravel(), values)

"""DeepH's Hamiltonians and overlaps, in both layouts, with what their folder tells of them."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices import deeph_folder, native
from parerg.io.matrices.assembly import periodic_rows
from parerg.io.matrices.deeph_blocks import Blocks, first_block_rows, has_blocks, read_blocks
from parerg.io.matrices.files import COMPRESSORS, File, naming
from parerg.io.matrices.matrix import Matrix
from parerg.models.cell import Cell, Tiling, labels
from parerg.models.limits import allowed_asymmetry, check_size
from parerg.parallel.comm import collective_errors, offsets, on_root, route
from parerg.parallel.runtime import MPI

NAME = "DeepH"
_HAMILTONIANS = ("hamiltonians.h5", "hamiltonian.h5", "hamiltonians_pred.h5", "hamiltonian_pred.h5")
_OVERLAPS = ("overlaps.h5", "overlap.h5")
IN_FOLDER = re.compile("|".join(map(re.escape, _HAMILTONIANS)))
# A network predicts the two directions of a hopping apart, each to a few meV. They are averaged.
# These shares of the largest hopping are more than a good model's error, and more than any.
SUSPECT, NOT_HERMITIAN = 0.005, 0.1
BATCH = 2**12  # blocks, which bounds the temporary arrays


def holds(file: File) -> bool:
    """Whether the file is HDF5 in one of DeepH's layouts. Collective."""
    if not native.recognises(file.head) or b"parerg" in file.head:
        return False

    def look() -> bool:
        with file.unpacked(MPI.COMM_SELF) as path:
            return has_blocks(path)

    return on_root(file.comm, look)


def read(file: File, tiling: Tiling) -> list[Matrix]:
    """The supercell, in eV. A file whose name has "overlap" in it is taken for S."""
    comm, folder = file.comm, file.path.parent
    told = on_root(comm, lambda: deeph_folder.info(folder))
    with file.on_each_node() as path:
        blocks = read_blocks(path, comm)
    orbitals = _orbitals(blocks, comm)
    blocks, warnings = _hermitian(blocks, file)
    is_overlap = "overlap" in file.path.name.lower()
    copies = 2 if is_overlap and _lacks_spin(file, int(orbitals[0]), told["spinful"]) else 1
    check_size(copies * int(orbitals.sum()), copies * comm.allreduce(len(blocks.values)), comm)
    cell = _cell(blocks, orbitals, copies)
    del blocks
    matrix = Matrix(periodic_rows(cell, tiling, comm), NAME, cell=cell, warnings=warnings)
    if is_overlap:
        return [matrix]
    atom = np.repeat(np.arange(len(orbitals)), orbitals)
    geometry, cautions = on_root(comm, lambda: deeph_folder.geometry(folder, atom))
    spinful = cell.value.dtype.kind == "c" if told["spinful"] is None else told["spinful"]
    return [
        replace(
            matrix,
            electrons=told["electrons"] and float(told["electrons"] * tiling.cells),
            units="eV",
            spin_degeneracy=1 if spinful else None,
            files=tuple(_beside(file, deeph_folder.SIDE_FILES)),
            geometry=geometry,
            needs_overlap=not told["orthogonal"],
            overlap_file=next(iter(_beside(file, _OVERLAPS)), None),
            warnings=warnings + cautions,
        )
    ]


def _beside(file: File, names: tuple[str, ...]) -> list[Path]:
    paths = [file.path.with_name(name + end) for name in names for end in ("", *COMPRESSORS)]
    return on_root(file.comm, lambda: list(filter(os.path.lexists, paths)))


def _lacks_spin(overlap: File, orbitals: int, spinful: bool | None) -> bool:
    """Whether this S, with so many `orbitals` on its first atom, is for one spin of a spinful H."""
    if spinful is False:
        return False
    for path in _beside(overlap, _HAMILTONIANS)[:1]:
        with naming(path), File.at(path, overlap.comm).on_each_node() as plain:
            return on_root(overlap.comm, lambda: first_block_rows(plain)) == 2 * orbitals
    return bool(spinful)


def _orbitals(blocks: Blocks, comm: MPI.Comm) -> np.ndarray:
    """Each atom's count, from the shapes of the blocks."""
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
    """In batches: a range of the values, and for each its block, and its row and column in that."""
    sizes, starts = blocks.sizes, offsets(blocks.sizes)
    for first in range(0, len(sizes), BATCH):
        last = min(first + BATCH, len(sizes))
        block = np.repeat(np.arange(first, last), sizes[first:last])
        place = np.arange(starts[first], starts[last]) - starts[block]
        i, j = np.divmod(place, blocks.shapes[block, 1])
        yield slice(starts[first], starts[last]), block, i, j


def _hermitian(blocks: Blocks, file: File) -> tuple[Blocks, tuple[str, ...]]:
    """Average each block with the adjoint of its partner (-R, j, i). A lone one must be nil."""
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
        mean[span] = np.where(lone, 0, value / 2 + mirror.conj() / 2)
        size, on_site = abs(value), (partner[block] == block) & (i == j)
        parts = size, size[~on_site], 2 * abs(value - mean[span])[~lone], size[lone]
        sizes = np.maximum(sizes, [part.max(initial=0) for part in parts])
    largest, hopping, asymmetry, alone = np.max(comm.allgather(sizes), axis=0)
    with collective_errors(comm):
        if not np.isfinite(largest):
            raise InputError("one of its entries is not a finite number")
        if (index[own] != np.arange(len(own))).any():
            raise InputError("it lists a block twice")
    if alone > allowed_asymmetry(hopping, largest):
        raise InputError("it is not Hermitian: a block [R, i, j] is there without [-R, j, i]")
    amount = f"differs from its adjoint by {asymmetry:.2g}, with hoppings up to {hopping:.2g}"
    if asymmetry > allowed_asymmetry(hopping, largest, NOT_HERMITIAN):
        raise InputError(f"it is not Hermitian: it {amount}")
    suspect = asymmetry > allowed_asymmetry(hopping, largest, SUSPECT)
    warning = f"{file.path} {amount}; the two were averaged: check the model that predicted it"
    return replace(blocks, values=mean), (warning,) * bool(suspect)


def _cell(blocks: Blocks, orbitals: np.ndarray, copies: int) -> Cell:
    """The couplings. With two `copies`, each block stands once for spin up and once for down."""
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

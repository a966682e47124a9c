"""Dense blocks between pairs of atoms, in DeepH's two HDF5 layouts and in DeePTB's.

Each rank reads a share of the blocks.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.files import DEFLATE_RATIO
from parerg.io.matrices.foreign_hdf5 import array, is_plain, opened
from parerg.models.cell import MAX_SHIFT
from parerg.models.limits import MAX_DIMENSION, check_size
from parerg.parallel.comm import collective_errors, even_cuts, on_root, own_range
from parerg.parallel.runtime import MPI

MAX_ORBITALS = 10**4  # of an atom
# The layouts: four arrays for all blocks, or a dataset for each, named in one of two ways.
PACKED, NAMED, DEEPTB = "packed", "[R1, R2, R3, i, j]", "i_j_R1_R2_R3"
_KEY = re.compile(rb"([0-9]{1,18})_([0-9]{1,18})" + 3 * rb"_(-?[0-9]{1,18})")


@dataclass(frozen=True)
class Blocks:
    """A rank's share of the dense blocks between atoms.

    Block b couples the atom `pairs[b, 3]` at home to `pairs[b, 4]` in the cell `pairs[b, :3]`.
    Atoms count from 0. `values` has the blocks one after another, each row by row.
    """

    pairs: np.ndarray
    shapes: np.ndarray
    values: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of values in each block."""
        return self.shapes[:, 0] * self.shapes[:, 1]


def layout_of(path: Path) -> str | None:
    """Return the layout of an HDF5 file's blocks, or None if it has none. Not collective."""
    try:
        with opened(path) as file:
            if "atom_pairs" in file:
                return PACKED
            first = _first_name(file)
            if first.isdigit() and isinstance(frame := file[first], h5py.Group):
                first = _first_name(frame)
            return NAMED if first.startswith(b"[") else DEEPTB if _KEY.fullmatch(first) else None
    except InputError:
        return None


def first_block_rows(path: Path) -> int:
    """Return the number of orbitals of the first atom. Not collective."""
    with opened(path) as file:
        if "atom_pairs" in file:
            return int(file["chunk_shapes"][int((file["atom_pairs"][:, 3] == 0).argmax()), 0])
        return int(file[min(_names(file), key=lambda name: _pair(name)[3])].shape[0])


def read_blocks(path: Path, layout: str, comm: MPI.Comm) -> Blocks:
    """Return this rank's share of the blocks, in double precision. Collective."""

    def contents() -> list[list[bytes]]:
        with opened(path) as file:
            names = _names(file)
        cuts = even_cuts(len(names), comm.size)
        return [names[cuts[rank] : cuts[rank + 1]] for rank in range(comm.size)]

    with collective_errors(comm):
        shares = contents() if comm.rank == 0 and layout != PACKED else None
    names = comm.scatter(shares or [None] * comm.size)
    with collective_errors(comm), opened(path) as file:
        pairs, shapes, start = _packed_table(file, comm) if names is None else _table(file, names)
        pairs, shapes = pairs.astype(np.int64), shapes.astype(np.int64)
    if layout == DEEPTB:  # Its atoms count from 0 or from 1, and each has a block with itself.
        pairs[:, 3:] -= comm.allreduce(int(pairs[:, 3:].min(initial=1)), op=MPI.MIN)
    with collective_errors(comm):
        _check(pairs, shapes)
    count = int(shapes.prod(axis=1).sum())
    total = comm.allreduce(count)
    if not 0 < 4 * total <= DEFLATE_RATIO * on_root(comm, lambda: path.stat().st_size):
        raise InputError(f"its blocks claim {total:,} entries: none, or more than the file holds")
    check_size(1, total, comm)
    with collective_errors(comm), opened(path) as file:
        if names is None:
            values = array(file, "entries", "fc", None)[start : start + count]
            if len(values) < count:
                raise InputError("its array entries is shorter than the blocks")
        else:
            values = _values(file, names)
    is_complex = comm.allreduce(values.dtype.kind == "c", op=MPI.LOR)
    return Blocks(pairs, shapes, values.astype(complex if is_complex else float, copy=False))


def _check(pairs: np.ndarray, shapes: np.ndarray) -> None:
    if ((pairs[:, :3] < -MAX_SHIFT) | (pairs[:, :3] > MAX_SHIFT)).any():
        raise InputError(f"a block's cell is outside the limits of {MAX_SHIFT:,} cells")
    if ((pairs[:, 3:] < 0) | (pairs[:, 3:] >= MAX_DIMENSION)).any():
        raise InputError(
            "a block's atom is outside the limits; atom_pairs counts from 0, and names from 1"
        )
    if ((shapes < 1) | (shapes > MAX_ORBITALS)).any():
        raise InputError(f"a block's shape is outside the limits of 1 to {MAX_ORBITALS:,}")


def _packed_table(file: h5py.File, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the pairs and shapes of this rank's blocks, and where their values begin."""
    pairs = array(file, "atom_pairs", "iu", None, 5)
    shapes = array(file, "chunk_shapes", "iu", None, 2)
    ends = array(file, "chunk_boundaries", "iu", None)
    if not len(pairs) == len(shapes) == len(ends) - 1:
        raise InputError("atom_pairs, chunk_shapes and chunk_boundaries differ in their lengths")
    first, last = own_range(len(pairs), comm)
    shapes, ends = shapes[first:last].astype(np.int64), ends[first : last + 1].astype(np.int64)
    if ends[0] < 0 or (np.diff(ends) != shapes.prod(axis=1)).any():
        raise InputError("chunk_boundaries does not agree with chunk_shapes")
    return pairs[first:last], shapes, int(ends[0])


def _first_name(group: h5py.Group) -> bytes:
    return (group.id.links.iterate(lambda name: (name,))[0] or (b"",))[0]


def _names(file: h5py.File) -> list[bytes]:
    """Return the paths of the blocks. DeePTB keeps them in a group for each frame."""
    names: list[bytes] = []
    file.id.links.iterate(names.append)  # h5py's own iterator takes quadratic time.
    if not names[0].isdigit():
        return names
    if len(names) > 1:
        raise InputError(
            f"it holds {len(names):,} frames, and one is solved at a time: copy that one into a "
            f"new folder, as with h5copy -i FILE -o NEW/FILE -s {int(names[0])} -d 0"
        )
    frame = names.pop()
    group = file[frame]  # It closes when nothing refers to it.
    group.id.links.iterate(lambda name: names.append(frame + b"/" + name))
    return names


def _pair(name: bytes) -> list[int]:
    """Return the R1, R2, R3, i and j in a block's name. DeepH's atoms then count from 0."""
    if key := _KEY.fullmatch(name.rpartition(b"/")[2]):
        i, j, *shift = map(int, key.groups())
        return [*shift, i, j]
    try:
        a, b, c, i, j = pair = json.loads(name)
        if all(type(index) is int and abs(index) < 2**62 for index in pair):
            return [a, b, c, i - 1, j - 1]
    except (ValueError, TypeError):
        pass
    shown = name.decode(errors="replace")[:40]
    raise InputError(f"the name {shown!r} is not [R1, R2, R3, i, j] or i_j_R1_R2_R3")


def _table(file: h5py.File, names: list[bytes]) -> tuple[np.ndarray, np.ndarray, int]:
    pairs = np.array([_pair(name) for name in names], np.int64).reshape(-1, 5)
    shapes = [h5py.h5d.open(file.id, name).shape for name in names]
    for name, shape in zip(names, shapes, strict=True):
        if len(shape or ()) != 2:
            raise InputError(f"the block {name.decode()!r} is not a matrix")
    return pairs, np.array(shapes, np.int64).reshape(-1, 2), 0


def _values(file: h5py.File, names: list[bytes]) -> np.ndarray:
    """Read the named blocks. h5py's low-level calls take a fifth of the time for small arrays."""
    blocks = [np.empty(0)]
    for name in names:
        dataset = h5py.h5d.open(file.id, name)
        if not is_plain(dataset, "fc"):
            raise InputError(f"the block {name.decode()!r} holds no real or complex numbers")
        block = np.empty(dataset.shape, dataset.dtype)
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, block)
        blocks.append(block.ravel())
    return np.concatenate(blocks)

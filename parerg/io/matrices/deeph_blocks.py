"""DeepH's two HDF5 layouts: dense blocks between pairs of atoms. Each rank reads a share."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from parerg.errors import InputError
from parerg.io.matrices.files import DEFLATE_RATIO
from parerg.models.cell import MAX_SHIFT
from parerg.models.limits import MAX_DIMENSION, check_size
from parerg.parallel.comm import collective_errors, even_cuts, on_root, own_range
from parerg.parallel.runtime import MPI

MAX_ORBITALS = 10**4  # of an atom


@dataclass(frozen=True)
class Blocks:
    """Block b couples atom `pairs[b, 3]` at home to `pairs[b, 4]` in the cell `pairs[b, :3]`.

    Atoms count from 0. `values` has the blocks one after another, each row by row.
    """

    pairs: np.ndarray
    shapes: np.ndarray
    values: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of values in each block."""
        return self.shapes[:, 0] * self.shapes[:, 1]


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Not collective."""
    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 refuses if this process has the file open already, with a lock.
            file = h5py.File(path, "r")
        with file:
            yield file
    except InputError:
        raise
    except Exception as error:  # h5py raises many kinds for damage.
        raise InputError(f"it is cut off or damaged ({str(error)[:80]!r})") from None


def has_blocks(path: Path) -> bool:
    """Whether an HDF5 file has either layout. Not collective."""
    try:
        with _opened(path) as file:
            is_block = file.id.links.iterate(lambda name: (name.startswith(b"["),))[0]
            return "atom_pairs" in file or is_block == (True,)
    except InputError:
        return False


def first_block_rows(path: Path) -> int:
    """The orbitals of the first atom. Not collective."""
    with _opened(path) as file:
        if "atom_pairs" not in file:
            return int(file[next(filter(lambda name: _pair(name)[3] == 0, _names(file)))].shape[0])
        return int(file["chunk_shapes"][int((file["atom_pairs"][:, 3] == 0).argmax()), 0])


def read_blocks(path: Path, comm: MPI.Comm) -> Blocks:
    """This rank's share, in double precision. Collective."""

    def contents() -> list[list[bytes]] | None:
        with _opened(path) as file:
            names = None if "atom_pairs" in file else _names(file)
        if names is None:
            return None
        cuts = even_cuts(len(names), comm.size)
        return [names[cuts[rank] : cuts[rank + 1]] for rank in range(comm.size)]

    with collective_errors(comm):
        shares = contents() if comm.rank == 0 else None
    names = comm.scatter(shares or [None] * comm.size)
    with collective_errors(comm), _opened(path) as file:
        pairs, shapes, start = _packed_table(file, comm) if names is None else _table(file, names)
        shapes = shapes.astype(np.int64)
        _check(pairs, shapes)
    count = int(shapes.prod(axis=1).sum())
    total = comm.allreduce(count)
    if not 0 < 4 * total <= DEFLATE_RATIO * on_root(comm, lambda: path.stat().st_size):
        raise InputError(f"its blocks claim {total:,} entries: none, or more than the file holds")
    check_size(1, total, comm)
    with collective_errors(comm), _opened(path) as file:
        if names is None:
            values = _numbers(file, "entries", "fc")[start : start + count]
            if len(values) < count:
                raise InputError("its array entries is shorter than the blocks")
        else:
            values = _values(file, names)
    is_complex = comm.allreduce(values.dtype.kind == "c", op=MPI.LOR)
    values = values.astype(complex if is_complex else float, copy=False)
    return Blocks(pairs.astype(np.int64), shapes, values)


def _check(pairs: np.ndarray, shapes: np.ndarray) -> None:
    if ((pairs[:, :3] < -MAX_SHIFT) | (pairs[:, :3] > MAX_SHIFT)).any():
        raise InputError(f"a block's cell is outside the limits of {MAX_SHIFT:,} cells")
    if ((pairs[:, 3:] < 0) | (pairs[:, 3:] >= MAX_DIMENSION)).any():
        raise InputError(
            "a block's atom is outside the limits; atom_pairs counts from 0, and names from 1"
        )
    if ((shapes < 1) | (shapes > MAX_ORBITALS)).any():
        raise InputError(f"a block's shape is outside the limits of 1 to {MAX_ORBITALS:,}")


def _is_plain(dataset: h5py.h5d.DatasetID, kinds: str) -> bool:
    """Whether the type is one of NumPy's, bit for bit. Converting a damaged one crashes HDF5."""
    return dataset.dtype.kind in kinds and dataset.get_type() == h5py.h5t.py_create(dataset.dtype)


def _numbers(file: h5py.File, name: str, kinds: str, *row: int) -> h5py.Dataset:
    """A dataset of numbers, each of whose rows has the shape `row`."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"it has atom_pairs, but no array {name}")
    if not _is_plain(dataset.id, kinds) or not dataset.shape or dataset.shape[1:] != row:
        raise InputError(f"its array {name} has the wrong shape or type")
    if dataset.nbytes > DEFLATE_RATIO * dataset.id.get_storage_size():
        raise InputError(f"its array {name} claims {dataset.nbytes:,} bytes, more than it holds")
    return dataset


def _packed_table(file: h5py.File, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray, int]:
    """The pairs and shapes of this rank's blocks, and where their values begin."""
    pairs, shapes = _numbers(file, "atom_pairs", "iu", 5), _numbers(file, "chunk_shapes", "iu", 2)
    ends = _numbers(file, "chunk_boundaries", "iu")
    if not len(pairs) == len(shapes) == len(ends) - 1:
        raise InputError("atom_pairs, chunk_shapes and chunk_boundaries differ in their lengths")
    first, last = own_range(len(pairs), comm)
    shapes, ends = shapes[first:last].astype(np.int64), ends[first : last + 1].astype(np.int64)
    if ends[0] < 0 or (np.diff(ends) != shapes.prod(axis=1)).any():
        raise InputError("chunk_boundaries does not agree with chunk_shapes")
    return pairs[first:last], shapes, int(ends[0])


def _names(file: h5py.File) -> list[bytes]:
    """h5py's own iterator looks each name up by its number, which takes quadratic time."""
    names: list[bytes] = []
    file.id.links.iterate(names.append)
    return names


def _pair(name: bytes) -> list[int]:
    try:
        a, b, c, i, j = pair = json.loads(name)
        if all(type(index) is int and abs(index) < 2**62 for index in pair):
            return [a, b, c, i - 1, j - 1]
    except (ValueError, TypeError):
        pass
    raise InputError(f"the name {name.decode(errors='replace')[:40]!r} is not [R1, R2, R3, i, j]")


def _table(file: h5py.File, names: list[bytes]) -> tuple[np.ndarray, np.ndarray, int]:
    pairs = np.array([_pair(name) for name in names], np.int64).reshape(-1, 5)
    shapes = [h5py.h5d.open(file.id, name).shape for name in names]
    for name, shape in zip(names, shapes, strict=True):
        if len(shape or ()) != 2:
            raise InputError(f"the block {name.decode()!r} is not a matrix")
    return pairs, np.array(shapes, np.int64).reshape(-1, 2), 0


def _values(file: h5py.File, names: list[bytes]) -> np.ndarray:
    """Through h5py's low-level calls, which take a fifth of the time for such small arrays."""
    blocks = [np.empty(0)]
    for name in names:
        dataset = h5py.h5d.open(file.id, name)
        if not _is_plain(dataset, "fc"):
            raise InputError(f"the block {name.decode()!r} holds no real or complex numbers")
        block = np.empty(dataset.shape, dataset.dtype)
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, block)
        blocks.append(block.ravel())
    return np.concatenate(blocks)

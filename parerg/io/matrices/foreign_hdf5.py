"""Opens other programs' HDF5 files, and checks their arrays before they are read. No MPI calls."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from parerg.errors import InputError
from parerg.io.matrices.files import DEFLATE_RATIO
from parerg.io.stored import open_unlocked


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open the file for reading, and turn what h5py raises within the block into `InputError`."""
    try:
        with open_unlocked(path, "r") as file:
            yield file
    except InputError:
        raise
    except Exception as error:  # h5py raises many kinds for damage.
        raise InputError(f"it is cut off or damaged ({str(error)[:80]!r})") from None


def is_plain(dataset: h5py.h5d.DatasetID, kinds: str) -> bool:
    """Return whether the type is exactly one of NumPy's, of one of these `kinds`.

    Converting a damaged type crashes HDF5.
    """
    return dataset.dtype.kind in kinds and dataset.get_type() == h5py.h5t.py_create(dataset.dtype)


def array(file: h5py.File, name: str, kinds: str, *shape: int | None) -> h5py.Dataset:
    """Return a dataset of numbers, which must have this `shape`. None stands for any length."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"it has no array {name}")
    found = dataset.shape or ()
    fits = all(wanted in (None, length) for wanted, length in zip(shape, found, strict=False))
    if not (is_plain(dataset.id, kinds) and len(found) == len(shape) and fits):
        raise InputError(f"its array {name} has the wrong shape or type")
    if dataset.nbytes > DEFLATE_RATIO * dataset.id.get_storage_size():
        raise InputError(f"its array {name} claims {dataset.nbytes:,} bytes, more than it holds")
    return dataset

"""Reads the files of `parerg.io.hdf5` on one process, without MPI."""

from __future__ import annotations

import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parerg.errors import InputError
from parerg.io import checksum

FORMAT = "parerg"
# The version of each kind of file that is written today. All earlier ones are read.
VERSIONS = {"checkpoint": 2, "result": 1, "matrix": 1, "bands": 1, "dos": 1}
_BLOCK_BYTES = 2**20  # Linux caches larger writes in huge pages, which can be slow to get.


class DamagedFile(InputError):
    """A file is cut off or has changed since it was written."""


def open_unlocked(path: str | Path, mode: str) -> h5py.File:
    """Open an HDF5 file without a lock, which many file systems of clusters cannot give."""
    try:
        return h5py.File(path, mode, locking=False)
    except ValueError:  # HDF5 before 1.10.7 has only this variable to switch locks off.
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    except OSError:  # HDF5 refuses if this process has the file open already, with a lock.
        pass
    return h5py.File(path, mode)


def blocks(array: np.ndarray | h5py.Dataset, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Divide a range of rows into ranges that are small enough to copy."""
    row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
    if row_bytes:
        step = max(1, _BLOCK_BYTES // row_bytes)
        for first in range(start, stop, step):
            yield first, min(first + step, stop)


class StoredFile:
    """An open file, which serves as a `Stored`. Opening checks all but the arrays' contents."""

    kind: str
    version: int
    meta: dict[str, Any]

    def __init__(self, path: str | Path, kind: str | None = None) -> None:
        self.path = Path(path)
        self._datasets: dict[str, h5py.Dataset] = {}
        self.checksums: dict[str, int] = {}
        try:
            with open(path, "rb"):
                pass
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        with self._reading():
            self._file = open_unlocked(path, "r")
        try:
            with self._reading():
                self._read_header(kind)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> StoredFile:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __contains__(self, name: str) -> bool:
        return name in self._datasets

    def close(self) -> None:
        """Close the file. `meta` stays."""
        self._file.close()

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of an array."""
        return tuple(self._dataset(name).shape)

    def length(self, name: str) -> int:
        """Return the length of an array along its first axis."""
        return self.shape(name)[0]

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return the rows of an array from `start` up to `stop`."""
        dataset = self._dataset(name)
        with self._reading():
            return dataset[int(start) : None if stop is None else int(stop)]

    def checksum_shares(self, part: int = 0, parts: int = 1) -> np.ndarray:
        """Return what the `part`-th of `parts` equal ranges of each array adds to its checksum."""
        shares = []
        for name, dataset in self._datasets.items():
            n = len(dataset)
            start, stop = n * part // parts, n * (part + 1) // parts
            after = (n - stop) * math.prod(dataset.shape[1:]) * dataset.dtype.itemsize
            data = (self.read(name, a, b) for a, b in blocks(dataset, start, stop))
            shares.append(checksum.share(data, after))
        return np.array(shares, dtype=np.uint32)

    def _dataset(self, name: str) -> h5py.Dataset:
        if name not in self._datasets:
            raise DamagedFile(f"{self.path} is damaged: it has no array {name}")
        return self._datasets[name]

    def _read_header(self, kind: str | None) -> None:
        attributes = self._file.attrs
        marker = attributes["format"] if "format" in attributes else None  # noqa: SIM401
        if not (isinstance(marker, bytes) and marker == FORMAT.encode()):
            raise InputError(f"{self.path} is an HDF5 file that parerg did not write")
        self.kind = attributes["kind"].decode()
        if kind is not None and self.kind != kind:
            raise InputError(f"{self.path} is a {self.kind} file, not a {kind} file")
        self.version = int(attributes["version"])
        if self.version > VERSIONS.get(self.kind, self.version):
            raise InputError(
                f"{self.path} has {self.kind} format {self.version}, and this parerg reads up to "
                f"{VERSIONS[self.kind]}: use a newer parerg"
            )
        text = bytes(attributes["meta"])
        if zlib.crc32(text) != attributes["meta_crc32"]:
            raise DamagedFile(f"{self.path} is damaged: its description fails its checksum")
        self.meta = json.loads(text)
        self._find_datasets(self._file, "")

    def _find_datasets(self, group: h5py.Group, prefix: str) -> None:
        for name in sorted(group):
            item = group[name]
            if isinstance(item, h5py.Group):
                self._find_datasets(item, f"{prefix}{name}/")
            elif "crc32" in item.attrs:  # Others were added by the user.
                self._datasets[prefix + name] = item
                self.checksums[prefix + name] = int(item.attrs["crc32"])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Turn the many kinds of exception by which h5py reports damage into `DamagedFile`."""
        try:
            yield
        except InputError:
            raise
        except (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError) as error:
            if code := getattr(error, "errno", None):
                raise InputError(f"cannot read {self.path}: {os.strerror(code)}") from error
            if "signature not found" in str(error):
                raise DamagedFile(f"{self.path} is damaged, or is not an HDF5 file") from error
            cause = "it is cut off" if "truncated" in str(error) else "HDF5 cannot read it"
            raise DamagedFile(f"{self.path} is damaged: {cause}") from error


def verify(stored: StoredFile, found: np.ndarray | None = None) -> None:
    """Compare the checksums with those `found` by all ranks, or else read the arrays here."""
    found = stored.checksum_shares() if found is None else found
    for (name, expected), crc in zip(stored.checksums.items(), found, strict=True):
        if crc != expected:
            raise DamagedFile(f"{stored.path} is damaged: the array {name} fails its checksum")

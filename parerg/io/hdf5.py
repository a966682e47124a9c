"""A `State` as an HDF5 file: written by all ranks, checksummed, and replaced in one step.

The root has the attributes `format` ("parerg"), `kind`, `version`, `meta` (JSON) and
`meta_crc32`. Each array is a contiguous dataset with the attribute `crc32`. The file is in the
format of HDF5 1.8, whose own structures carry checksums.
"""

from __future__ import annotations

import ctypes
import errno
import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parerg.errors import InputError, ParergError
from parerg.io import checksum
from parerg.io.paths import create_beside, move_into_place
from parerg.io.stored import FORMAT, StoredFile, blocks, open_unlocked, verify
from parerg.methods.contract import State
from parerg.parallel.comm import collective_errors, on_root, summed
from parerg.parallel.runtime import MPI

_TRAIL_BYTES = 2**28  # behind the block just written, in which cached pages are freed


def write_state(path: str | Path, state: State, comm: MPI.Comm, kind: str, version: int) -> None:
    """Write `state` to `path`. If that fails, an earlier file of that name stays whole."""
    try:
        draft = write_draft(path, state, comm, kind, version)
        draft.sync()
        draft.publish()
    except ParergError as error:  # An output that cannot be written has the status of bad input.
        raise InputError(str(error)) from error


@contextmanager
def open_state(path: str | Path, comm: MPI.Comm, kind: str) -> Iterator[StoredFile]:
    """Open a file of this `kind` on all ranks, which share the work of verifying it."""
    with ExitStack() as stack:
        with collective_errors(comm):
            stored = stack.enter_context(StoredFile(path, kind))
            shares = stored.checksum_shares(comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, shares, op=MPI.BXOR)
        verify(stored, shares)
        yield stored


@dataclass
class Draft:
    """A complete file under a temporary name, which may not have reached the disk yet."""

    path: Path
    temporary: Path
    comm: MPI.Comm
    descriptor: int | None = None
    failure: OSError | None = None

    def sync(self) -> None:
        """Wait for the disk. This calls neither MPI nor HDF5, so another thread may do it."""
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is not None:
            try:
                with open(descriptor, "wb", buffering=0):
                    os.fsync(descriptor)
                    _uncache(descriptor, 0, 0)
            except OSError as error:
                self.failure = error

    def publish(self) -> None:
        """Give the file its name. Collective, after `sync` on every rank."""
        with self.step():
            if self.failure is not None:
                raise self.failure
        with self.step():
            if self.comm.rank == 0:
                move_into_place(self.temporary, self.path)

    def discard(self) -> None:
        """Remove the temporary file."""
        descriptor, self.descriptor = self.descriptor, None
        with suppress(OSError):
            if descriptor is not None:
                os.close(descriptor)
        with suppress(OSError):
            self.temporary.unlink()

    @contextmanager
    def step(self) -> Iterator[None]:
        """Rank-local work. A failure on any rank discards the draft and is raised on all."""
        try:
            with collective_errors(self.comm):
                try:
                    yield
                except (OSError, RuntimeError) as error:
                    code = getattr(error, "errno", None)
                    cause = os.strerror(code) if code else " ".join(str(error).split())
                    raise ParergError(f"cannot write {self.path}: {cause}") from error
        except ParergError:
            self.discard()
            self.comm.barrier()
            raise


def write_draft(path: str | Path, state: State, comm: MPI.Comm, kind: str, version: int) -> Draft:
    """Write all of `state` beside `path`. Its arrays are not needed afterwards.

    Rank 0 lays out the file and reserves its space, so that a full disk is met by one rank and
    outside any collective call. The ranks then fill in their pieces.
    """
    pieces = _pieces(state, comm)
    # A fresh name also keeps Open MPI from waiting on the semaphore of a killed writer.
    draft = Draft(Path(path), on_root(comm, lambda: create_beside(path)), comm)
    reserved = False
    with draft.step():
        if comm.rank == 0:
            _lay_out(draft.temporary, state.meta, pieces, kind, version)
            reserved = _reserve(draft.temporary)
    with draft.step():
        try:
            draft.descriptor = os.open(draft.temporary, os.O_WRONLY)
        except FileNotFoundError:
            raise OSError(f"rank {comm.rank} does not see its folder") from None
    if _parallel(draft.temporary, comm):
        _fill_at_once(draft, pieces)
    else:
        _fill_in_turns(draft, pieces)
    if not comm.bcast(reserved):
        _read_back(draft, kind)
    return draft


@dataclass(frozen=True)
class _Piece:
    """This rank's rows, from `start` on, of an array of `shape` with the checksum `crc`."""

    name: str
    data: np.ndarray
    start: int
    shape: tuple[int, ...]
    crc: int


def _pieces(state: State, comm: MPI.Comm) -> list[_Piece]:
    """Agree on each array's type, shape and checksum. An empty piece has no say in them."""
    local = {name: np.atleast_1d(array) for name, array in sorted(state.arrays.items())}
    forms = comm.allgather({name: (a.shape, a.dtype.str) for name, a in local.items()})
    if any(form.keys() != local.keys() for form in forms):
        raise ValueError("the ranks name different arrays")
    found, shares = [], []
    for name, array in local.items():
        lengths = [form[name][0][0] for form in forms]
        filled = [form[name] for form in forms if form[name][0][0]] or [forms[0][name]]
        row = filled[0][0][1:]
        if any(shape[1:] != row for shape, _ in filled):
            raise ValueError(f"the pieces of {name} do not join")
        dtype = np.result_type(*{np.dtype(code) for _, code in filled})
        data = array.astype(dtype, copy=False) if len(array) else np.empty((0, *row), dtype)
        after = sum(lengths[comm.rank + 1 :]) * math.prod(row) * dtype.itemsize
        shares.append(checksum.share((data[a:b] for a, b in blocks(data, 0, len(data))), after))
        found.append((name, data, sum(lengths[: comm.rank]), (sum(lengths), *row)))
    crcs = np.array(shares, dtype=np.uint32)
    comm.Allreduce(MPI.IN_PLACE, crcs, op=MPI.BXOR)
    return [_Piece(*piece, int(crc)) for piece, crc in zip(found, crcs, strict=True)]


def _lay_out(
    path: Path, meta: dict[str, Any], pieces: list[_Piece], kind: str, version: int
) -> None:
    """Create the file with everything but the contents of its datasets."""
    text = json.dumps(meta, default=lambda value: value.tolist()).encode()
    # HDF5 cannot close a file whose structure does not fit, so try the room for that first.
    path.write_bytes(bytes(2**15 + len(text) + 2**13 * len(pieces)))
    with _create(path) as file:
        # Strings have a fixed length, since the heap for the others has no checksum.
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["kind"] = np.bytes_(kind)
        file.attrs["version"] = version
        file.attrs["meta"] = np.bytes_(text)
        file.attrs["meta_crc32"] = np.uint32(zlib.crc32(text))
        for piece in pieces:
            _create_groups(file, piece.name)
            plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(piece.name, piece.shape, piece.data.dtype, dcpl=plan)
            dataset.attrs["crc32"] = np.uint32(piece.crc)


def _create(path: Path) -> h5py.File:
    """Return a new file in the format of HDF5 1.8.

    `h5py.File` would stamp its groups with the time, and equal results would then differ in bytes.
    """
    creation, access = map(h5py.h5p.create, (h5py.h5p.FILE_CREATE, h5py.h5p.FILE_ACCESS))
    creation.set_obj_track_times(False)
    access.set_libver_bounds(h5py.h5f.LIBVER_V18, h5py.h5f.LIBVER_V18)
    if hasattr(access, "set_file_locking"):
        access.set_file_locking(False, False)
    else:  # as in `open_unlocked`
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    return h5py.File(h5py.h5f.create(os.fsencode(path), h5py.h5f.ACC_TRUNC, creation, access))


def _create_groups(file: h5py.File, name: str) -> None:
    """Create the groups above the dataset `name`, without a stamp of the time."""
    plan = h5py.h5p.create(h5py.h5p.GROUP_CREATE)
    plan.set_obj_track_times(False)
    for end, letter in enumerate(name):
        if letter == "/" and name[:end] not in file:
            h5py.h5g.create(file.id, name[:end].encode(), gcpl=plan)


def _reserve(path: Path) -> bool:
    """Allocate the file's blocks, if the file system can.

    `os.posix_fallocate` is no use: elsewhere it writes to every block, which takes very long.
    """
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if fallocate is None:
        return False
    with open(path, "r+b") as file:
        size = ctypes.c_int64(os.fstat(file.fileno()).st_size)
        if fallocate(file.fileno(), 0, ctypes.c_int64(0), size) == 0:
            return True
    code = ctypes.get_errno()
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(code, os.strerror(code))
    return False


def _parallel(path: Path, comm: MPI.Comm) -> bool:
    """Return whether all ranks can write to `path` at once, through MPI-IO.

    ROMIO reads what precedes a colon as a file system's name, and Open MPI copies the path into a
    buffer of 256 bytes.
    """
    name = os.fsencode(path)
    able = h5py.get_config().mpi and b":" not in name and len(name) < 230
    return comm.size > 1 and summed(comm, np.array(int(able))) == comm.size


def _fill_at_once(draft: Draft, pieces: list[_Piece]) -> None:
    # Opening and closing are collective and writing is not, so a rank that fails still closes.
    with draft.step(), h5py.File(draft.temporary, "r+", driver="mpio", comm=draft.comm) as file:
        _fill(draft, file, pieces)


def _fill_in_turns(draft: Draft, pieces: list[_Piece]) -> None:
    for turn in range(draft.comm.size):
        with draft.step():
            if turn == draft.comm.rank:
                with open_unlocked(draft.temporary, "r+") as file:
                    _fill(draft, file, pieces)


def _fill(draft: Draft, file: h5py.File, pieces: list[_Piece]) -> None:
    assert draft.descriptor is not None
    datasets = [file[piece.name] for piece in pieces]
    for dataset, piece in zip(datasets, pieces, strict=True):
        for a, b in blocks(piece.data, 0, len(piece.data)):
            dataset[piece.start + a : piece.start + b] = piece.data[a:b]
            row = piece.data.nbytes // len(piece.data)
            length = min(b * row, _TRAIL_BYTES)
            end = dataset.id.get_offset() + (piece.start + b) * row
            _uncache(draft.descriptor, end - length, length)


def _uncache(descriptor: int, start: int, length: int) -> None:
    """Start writing a range to the disk, and free the cached pages that are already there.

    A checkpoint is seldom read. Left in the cache, it would take as much memory again as the
    level itself, and touching that much new memory can take far longer than the disk does.
    """
    with suppress(OSError, AttributeError):
        os.posix_fadvise(descriptor, start, length, os.POSIX_FADV_DONTNEED)


def _read_back(draft: Draft, kind: str) -> None:
    """Verify a file whose space was not reserved: MPI-IO may keep quiet about a full disk."""
    try:
        with open_state(draft.temporary, draft.comm, kind):
            pass
    except ParergError:
        with draft.step():
            raise OSError("it does not read back as written; is the disk full?") from None

"""Opening an input, compressed or not."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from parerg.errors import InputError
from parerg.parallel.comm import collective_errors, on_root
from parerg.parallel.runtime import MPI

# Each library has `open` and `compress`, and reads streams that are joined end to end.
COMPRESSORS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_MAGIC = {".gz": b"\x1f\x8b\x08", ".bz2": b"BZh", ".xz": b"\xfd7zXZ\0"}
HEAD_BYTES = 2**16
BLOCK_BYTES = 2**22
SIDE_BYTES = 2**28
# Deflate cannot shrink data further than this. The others can, and are held to our limit.
DEFLATE_RATIO = 1032
MAX_RATIO = 10_000
FREE_BYTES = 2**28


@contextmanager
def reading_errors() -> Iterator[None]:
    """Turn what the system or a decompressor raises into an `InputError`. Not collective."""
    try:
        yield
    except EOFError:
        raise InputError("the compressed data are cut off") from None
    except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if code := getattr(error, "errno", None):
            raise InputError(os.strerror(code).lower()) from None
        raise InputError(f"the compressed data are damaged ({str(error)[:80]})") from None


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of an `InputError` that does not begin with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path} is "):
            raise
        raise InputError(f"{path}: {error}") from None


def side_text(path: Path) -> str:
    """Return the text of a small file that lies beside a matrix. Not collective."""
    with naming(path), reading_errors(), path.open("rb") as stream:
        return stream.read(SIDE_BYTES).decode("utf-8-sig", errors="replace")


@dataclass(frozen=True)
class File:
    """An input of `size` bytes on disk, whose decompressed content begins with `head`."""

    path: Path
    size: int
    compression: str | None
    head: bytes
    comm: MPI.Comm

    @classmethod
    def at(cls, path: str | os.PathLike[str], comm: MPI.Comm) -> File:
        """Look at the file on rank 0, and tell the others."""
        size, compression, head = on_root(comm, lambda: cls._examine(Path(path)))
        return cls(Path(path), size, compression, head, comm)

    @classmethod
    def _examine(cls, path: Path) -> tuple[int, str | None, bytes]:
        with reading_errors():
            status = path.stat()
            if stat.S_ISDIR(status.st_mode):
                raise InputError("it is a folder, not a matrix file")
            if not stat.S_ISREG(status.st_mode):
                raise InputError("it is a pipe or a device; save the matrix to a file")
            with path.open("rb") as stream:
                start = stream.read(8)
            kind = next((kind for kind, magic in _MAGIC.items() if start.startswith(magic)), None)
            with cls(path, status.st_size, kind, b"", MPI.COMM_SELF).open() as stream:
                return status.st_size, kind, stream.read(HEAD_BYTES)

    @property
    def capacity(self) -> int:
        """The most bytes that the content can have, or may have."""
        if self.compression is None:
            return self.size
        if self.compression == ".gz":
            return DEFLATE_RATIO * self.size
        return FREE_BYTES + MAX_RATIO * self.size

    def open(self) -> IO[bytes]:
        """Open the decompressed content for reading."""
        if self.compression is None:
            return self.path.open("rb")
        return COMPRESSORS[self.compression].open(self.path, "rb")

    def require(self, length: int, claim: str) -> None:
        """Refuse a header whose `claim` takes at least `length` bytes, if they cannot be there."""
        if length > self.capacity:
            raise InputError(
                f"the header announces {claim}, more than a file of {self.size:,} bytes holds; "
                "is it cut off?"
            )

    def check_unpacked(self, length: int) -> None:
        """Refuse to decompress beyond the limit."""
        if self.compression and length > self.capacity:
            raise InputError(
                f"it unpacks to over {self.capacity:,} bytes, the limit for a file of its size; "
                "decompress it first"
            )

    def blocks(self) -> Iterator[bytes]:
        """Yield the decompressed content, a piece at a time. Not collective."""
        length = 0
        with reading_errors(), self.open() as stream:
            while block := stream.read(BLOCK_BYTES):
                length += len(block)
                self.check_unpacked(length)
                yield block

    @contextmanager
    def unpacked(self, comm: MPI.Comm) -> Iterator[Path]:
        """Give a path to the decompressed content, for a library that needs a file.

        Collective over `comm`, whose ranks must share a temporary folder.
        """

        def copy() -> Path:
            try:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), self.path.stem)
                with path.open("wb") as stream:
                    stream.writelines(self.blocks())
            except OSError as error:
                raise InputError(f"cannot unpack it into TMPDIR: {error.strerror}") from None
            return path

        with ExitStack() as stack:
            yield on_root(comm, copy) if self.compression else self.path

    @contextmanager
    def on_each_node(self) -> Iterator[Path]:
        """Give a path to the decompressed content, which is unpacked once on each node.

        HDF5 needs that, since it reads a file in any order.
        """
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        with ExitStack() as stack:
            stack.callback(node.Free)
            with collective_errors(self.comm):  # The call inside is collective over the node alone.
                path = stack.enter_context(self.unpacked(node))
            yield path

    def setting(self, pattern: str, *names: str) -> tuple[Path, str] | None:
        """Look for a line of the program's input, in the files of these names beside this one.

        Return the first file with a line that begins with `pattern`, and that pattern's group.
        """

        def search() -> tuple[Path, str] | None:
            for path in filter(os.path.isfile, map(self.path.with_name, names)):
                if found := re.search(rf"(?im)^[ \t]*{pattern}", side_text(path)):
                    return path, found[1]
            return None

        return on_root(self.comm, search)

    def beside(self, *names: str) -> list[Path]:
        """Return the files in this one's folder that have these names, compressed or not."""
        paths = [self.path.with_name(name + end) for name in names for end in ("", *COMPRESSORS)]
        return on_root(self.comm, lambda: list(filter(os.path.lexists, paths)))

    def sibling(self, ours: str, theirs: str) -> Path | None:
        """Return the file beside this one whose name has `theirs` in place of the last `ours`.

        Either may be compressed. There is none if this file's name lacks `ours`.
        """
        name = self.path.stem if self.path.suffix in COMPRESSORS else self.path.name
        before, found, after = name.rpartition(ours)
        paths = [self.path.with_name(before + theirs + after + end) for end in ("", *COMPRESSORS)]
        return on_root(
            self.comm, lambda: next(filter(os.path.lexists, paths), None) if found else None
        )

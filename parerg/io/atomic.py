"""Outputs that appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parerg.errors import InputError
from parerg.linalg.comm import on_root
from parerg.linalg.runtime import MPI

PathLike = str | os.PathLike[str]


@contextmanager
def writing_errors(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`. Not collective."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def check_writable(path: PathLike, inputs: Iterable[PathLike], comm: MPI.Comm) -> None:
    """Raise `InputError` on all ranks unless `path` can be written and is none of `inputs`.

    `inputs` may hold other outputs, which need not exist yet.
    """

    def check() -> None:
        with writing_errors(path):
            for other in inputs:
                if _same_file(path, other):
                    raise InputError(f"cannot write {path}: it would replace {other}")
            _create_beside(path).unlink()

    on_root(comm, check)


@contextmanager
def replacing(path: PathLike, comm: MPI.Comm) -> Iterator[Path]:
    """Give all ranks one empty temporary file, which becomes `path` if the body succeeds.

    Collective. The body closes the file, and raises on all ranks or on none. A symbolic link at
    `path` is followed, and a file that is replaced passes on its permissions.
    """

    def create() -> Path:
        with writing_errors(path):
            return _create_beside(path)

    def publish() -> None:
        target = Path(os.path.realpath(path))
        with writing_errors(path):
            _sync(temporary)
            with suppress(OSError):  # There is no old file, or the file system has no modes.
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        with suppress(OSError):  # Some network file systems cannot sync a folder.
            _sync(target.parent)

    temporary = on_root(comm, create)
    try:
        yield temporary
        comm.barrier()
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                temporary.unlink()


def _same_file(first: PathLike, second: PathLike) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _create_beside(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError(f"cannot write {path}: it names a folder")
    if os.path.exists(path) and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    temporary = target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.tmp")
    temporary.touch(exist_ok=False)
    return temporary


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

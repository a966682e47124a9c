"""One process's steps towards an output that appears whole or not at all. None needs MPI."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parerg.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def writing_errors(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def check_path(path: PathLike, inputs: Iterable[PathLike]) -> None:
    """Raise `InputError` unless `path` can be written and is none of `inputs`.

    `inputs` may hold other outputs, which need not exist yet.
    """
    with writing_errors(path):
        for other in inputs:
            if _same_file(path, other):
                raise InputError(f"cannot write {path}: it would replace {other}")
        create_beside(path).unlink()


@contextmanager
def replacing_alone(path: PathLike) -> Iterator[Path]:
    """Give an empty temporary file, which becomes `path` if the body succeeds and closes it."""
    temporary = create_beside(path)
    try:
        yield temporary
        with writing_errors(path):
            _sync(temporary)
            move_into_place(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def create_beside(path: PathLike) -> Path:
    """Return a new, empty, hidden file in the folder of `path`, or of its link's target."""
    with writing_errors(path):
        target = Path(os.path.realpath(path))
        if target.is_dir() or os.fspath(path).endswith(os.sep):
            raise OSError("it names a folder")
        if os.path.exists(path) and not target.is_file():
            raise OSError("it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {target.parent}")
        temporary = target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.tmp")
        temporary.touch(exist_ok=False)
    return temporary


def move_into_place(temporary: Path, path: PathLike) -> None:
    """Give a synced file its name, and the permissions of the one it replaces. Raises `OSError`."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):  # There is no old file, or the file system has no modes.
        shutil.copymode(target, temporary)
    os.replace(temporary, target)
    with suppress(OSError):  # Some network file systems cannot sync a folder.
        _sync(target.parent)


def _same_file(first: PathLike, second: PathLike) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

"""The files of a checkpoint folder and how they depend on each other. Nothing here needs MPI.

Each file's `meta` is a header around the saved state's own. It has an `id`, and names as its
`parent` the file that it builds on. So a file that was left from another attempt is never used,
wherever a run was killed.
"""

import copy
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from parerg.errors import InputError
from parerg.io.stored import VERSIONS, StoredFile

KIND = "checkpoint"
VERSION = VERSIONS[KIND]

PROBLEM = "problem.h5"
PARTIALS = ("partial.h5", "partial-previous.h5")
FINISHED = "finished.h5"
LOCK = "lock"

_LEVEL = re.compile(r"level-\d{3,}\.h5")
_DRAFT = re.compile(r"\.(.+\.h5)\.[0-9a-f]{8}\.tmp")


class Progress(NamedTuple):
    """The finished levels from level 0 on, and the state inside the next."""

    levels: list[StoredFile]
    partial: StoredFile | None


def level_name(index: int) -> str:
    """Return the name of a finished level's file."""
    return f"level-{index:03d}.h5"


def is_level(name: str) -> bool:
    """Return whether this is the name of a finished level's file."""
    return _LEVEL.fullmatch(name) is not None


def names(folder: Path) -> list[str]:
    """Return the checkpoint's files that are there, in the order in which a run writes them."""
    present = _listing(folder)
    levels = sorted(filter(is_level, present))
    return [name for name in (PROBLEM, *levels, *PARTIALS, FINISHED) if name in present]


def drafts(folder: Path) -> list[str]:
    """Return the temporary files that are being written, or were when a run was killed."""
    found = filter(None, map(_DRAFT.fullmatch, _listing(folder)))
    return [m[0] for m in found if is_level(m[1]) or m[1] in (PROBLEM, *PARTIALS, FINISHED)]


def progress(load: Callable[[str], StoredFile | None]) -> Progress:
    """Return the last good state: the levels that build on each other, and the progress after them.

    `load` gives the file of a name, or None if it is absent or damaged.
    """

    def child(name: str, parent: str | None) -> StoredFile | None:
        file = load(name)
        return file if file is not None and file.meta["parent"] == parent else None

    levels: list[StoredFile] = []
    parent = None
    while level := child(level_name(len(levels)), parent):
        levels.append(level)
        parent = level.meta["id"]
    return Progress(levels, child(PARTIALS[0], parent) or child(PARTIALS[1], parent))


def content(file: StoredFile) -> StoredFile:
    """Return the same open file, with the saved state's `meta` in place of the header."""
    view = copy.copy(file)
    view.meta = file.meta["state"]
    return view


def _listing(folder: Path) -> set[str]:
    try:
        return {path.name for path in folder.iterdir()}
    except FileNotFoundError:
        return set()
    except OSError as error:
        raise InputError(f"cannot use {folder} as a checkpoint folder: {error.strerror}") from None

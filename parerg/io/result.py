"""The result file, whose layout is in docs/results.md."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from parerg.io.hdf5 import write_state
from parerg.io.stored import VERSIONS

if TYPE_CHECKING:
    from parerg.result import Result

KIND = "result"


def write_result(path: str | Path, result: Result) -> None:
    """Write all of `result`, whole or not at all. Collective."""
    write_state(path, result.to_state(), result.comm, KIND, VERSIONS[KIND])

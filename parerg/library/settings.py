"""The environment variables by which a user steers parerg inside a host, and what they write."""

from __future__ import annotations

import json
import os
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parerg.driver.options import Options
from parerg.errors import InputError
from parerg.linalg.rows import Rows
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI

# The options of `parerg.solve` that PARERG_TOL, PARERG_METHOD and PARERG_TEAMS set.
OVERRIDES: dict[str, Callable[[str], Any]] = {"tol": float, "method": str, "teams": int}


@dataclass(frozen=True)
class Settings:
    """The first rank's variables. A launcher need not pass them on to the others."""

    overrides: dict[str, Any]
    log_file: str | None
    dump_folder: Path | None
    dump_step: int

    @classmethod
    def from_environment(cls) -> Settings:
        """Read the variables. Raises `InputError`, with the name of one that cannot be used."""
        overrides = {}
        for name, convert in OVERRIDES.items():
            variable = f"PARERG_{name.upper()}"
            if (value := _read(variable, convert)) is not None:
                overrides[name] = value
                try:
                    Options(mu=0, **{name: value})
                except InputError as error:
                    raise InputError(f"{variable}: {error}") from None
        folder, step = _read("PARERG_DUMP", Path), _read("PARERG_DUMP_STEP", int)
        if step is not None and step < 1:
            raise InputError(f"PARERG_DUMP_STEP counts from 1, and cannot be {step}")
        if folder and MPI.COMM_WORLD.rank:  # Several groups of ranks may each have a problem.
            folder /= f"rank-{MPI.COMM_WORLD.rank}"
        return cls(overrides, _read("PARERG_LOG", str), folder, step or 1)

    def log(self, comm: MPI.Comm, record: dict[str, Any]) -> None:
        """Append `record` to the log, if there is one, as a line of JSON. Collective."""
        if (path := self.log_file) is not None:
            on_root(comm, lambda: _write("PARERG_LOG", Path(path), json.dumps(record) + "\n", "a"))

    def dump(
        self, step: int, H: Sequence[Rows], S: Sequence[Rows], options: dict[str, Any]
    ) -> None:
        """Write the matrices and the command that solves them, if `step` is the one. Collective."""
        if (folder := self.dump_folder) is None or step != self.dump_step:
            return
        from parerg.io.matrices import write_matrix

        files = {f"H{k}.mtx": A for k, A in enumerate(H, 1)}
        words = ["parerg", "solve", *files]
        for k, A in enumerate(S, 1):
            files[f"S{k}.mtx"] = A
            words += ["--overlap", f"S{k}.mtx"]
        for name, value in options.items():
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            words.append(f"--{name.replace('_', '-')}={text}")
        script = f'cd "$(dirname "$0")" && exec {shlex.join(words)} "$@"\n'
        on_root(H[0].comm, lambda: _write("PARERG_DUMP", folder / "solve.sh", script, "w"))
        for name, A in files.items():
            write_matrix(folder / name, A)


def _read(variable: str, convert: Callable[[str], Any]) -> Any:
    text = os.environ.get(variable, "")
    try:
        return convert(text) if text.strip() else None
    except ValueError:
        kind = "a whole number" if convert is int else "a number"
        raise InputError(f"{variable} must be {kind}, not {text!r}") from None


def _write(variable: str, path: Path, text: str, mode: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open(mode) as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{variable}: cannot write {path}: {error.strerror}") from None

"""The kinds of calculation that a checkpoint can hold, and how each is continued."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from parerg.errors import InputError
from parerg.io.checkpoint.folder import open_problem
from parerg.io.checkpoint.identity import kind_of
from parerg.parallel.runtime import MPI


class Kind(NamedTuple):
    """The parts of one kind of calculation. They are named as text, and imported when needed.

    `request` is a class whose `from_state(stored, comm)` reads the problem from the checkpoint.
    `compute(request, supervision, **more)` finishes it, where `more` holds what no file can, such
    as the user's functions. `command(args, request)` does the same for `parerg resume`, with its
    output, and returns the exit status. A kind that needs the user's functions has no command.
    """

    request: str
    compute: str
    command: str | None = None


KINDS = {
    "solve": Kind("driver.job:Job", "driver.solving:finish", "cli.running:run_job"),
    "bands": Kind("driver.bands:BandsJob", "driver.bands:compute_bands", "cli.bands:run_job"),
    "dos": Kind("driver.dos:DosJob", "driver.dos:compute_dos", "cli.dos:run_job"),
    "green": Kind("driver.green:GreenJob", "driver.green:compute_green"),
}


def part(name: str) -> Any:
    """Return the class or function that a field of `Kind` names."""
    module, _, attribute = name.partition(":")
    return getattr(import_module(f"parerg.{module}"), attribute)


def stored_request(folder: str | Path, comm: MPI.Comm, teams: int | None) -> tuple[Kind, Any]:
    """Return the kind of the checkpoint in `folder`, and the problem that it holds. Collective.

    No file stores the number of `teams`, so each run gives its own.
    """
    with open_problem(folder, comm) as stored:
        name = kind_of(stored.meta)
        if name not in KINDS:
            raise InputError(
                f"{folder} holds a checkpoint of the kind {name!r}, which cannot be continued from "
                "the folder alone: repeat the command or call that began it"
            )
        stored.meta = stored.meta | {"options": stored.meta["options"] | {"teams": teams}}
        return KINDS[name], part(KINDS[name].request).from_state(stored, comm)

"""`parerg resume`: from a checkpoint folder to the job that it holds."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from typing import TYPE_CHECKING

from parerg.cli import geometry, ldos, options
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.job import Job

HELP = "continue a run from its checkpoint, on any number of ranks and without the input files"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the folder, and the options that do not define the problem."""
    parser.add_argument("checkpoint", metavar="DIR", help="the --checkpoint of an earlier command")
    options.add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the problem from the folder, and go on as the command that began it would."""
    from parerg.driver.job import Job
    from parerg.driver.kinds import part, stored_request
    from parerg.parallel.runtime import MPI

    geometry.check(args)
    ldos.check(args)
    kind, request = stored_request(args.checkpoint, MPI.COMM_WORLD, args.teams)
    if kind.command is None:
        raise InputError(f"{args.checkpoint} was begun in Python: continue it with parerg.resume")
    if isinstance(request, Job) and args.geometry is not None:
        request = _with_atoms(request, args)
    return int(part(kind.command)(args, request))


def _with_atoms(job: Job, args: argparse.Namespace) -> Job:
    """Return the job with the atoms of --geometry, which the first command may have lacked."""
    from parerg.io.geometry import completed
    from parerg.parallel.comm import on_root

    cells = math.prod(job.repeats)
    atoms = on_root(
        job.comm,
        lambda: completed(job.geometry, args.geometry, job.n // cells, args.orbitals, cells),
    )
    assert atoms is not None
    return replace(job, geometry=atoms, warnings=[*job.warnings, *atoms.warnings])

"""The options that pose a problem to `solve` and `bands`, and the job that they make."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from parerg.cli import source
from parerg.cli.arguments import parsed_by
from parerg.driver import spellings
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.driver.system import System


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for the matrices and for the electrons in them."""
    parser.epilog = (
        "Exit status: 0 done, 2 bad input, 3 tolerance not reached, 75 stopped with a checkpoint."
    )
    source.add_arguments(parser)

    group = parser.add_argument_group("electrons (default: the file's count; a model is half full)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--electrons", type=float, metavar="N", help="their number")
    add("--filling", type=float, metavar="F", help="the filled fraction of the band, from 0 to 1")
    add("--mu", type=float, metavar="X", help="the chemical potential")
    add = group.add_argument
    add(
        "--spin-degeneracy",
        type=float,
        metavar="G",
        help="electrons per state (default 2, or 1 if the file resolves spin)",
    )
    add(
        "--weights",
        type=parsed_by(spellings.numbers),
        metavar="W,W,...",
        help="the weight of each channel",
    )
    add(
        "--kT",
        metavar="X",
        help="temperature or width in H's units, or as 300K or 25meV (default 0)",
    )
    add("--smearing", metavar="F", help="fermi (default), gaussian, mp1 or cold, of width --kT")
    add(
        "--moment",
        type=float,
        metavar="M",
        help="two spins whose counts differ by M, each with its own Fermi level",
    )


def options(args: argparse.Namespace, **own: Any) -> dict[str, Any]:
    """Return the options that were given, with the command's `own` in their place.

    They are checked here, before a large file is read. `prepare` adds the defaults.
    """
    from parerg.driver.options import Options

    if args.kshift is not None and args.kmesh is None:
        raise InputError("--kshift shifts a mesh of k-points: give --kmesh too")
    given = {field.name: getattr(args, field.name, None) for field in fields(Options)} | own
    given = {name: value for name, value in given.items() if value is not None}
    trial = given if given.keys() & {"electrons", "filling", "mu"} else given | {"filling": 0.5}
    if isinstance(given.get("kT"), str):  # H's units are not known yet, so any will do.
        trial = trial | {"kT": spellings.temperature(args.kT, "eV")}
    Options(**trial)
    return given


def job(args: argparse.Namespace, system: System, given: dict[str, Any], **more: Any) -> Job:
    """Return the job of `system`, with the `given` options and `more` arguments of `prepare`."""
    from parerg.driver.job import prepare

    return prepare(system, **given | more, provenance={"command": ["parerg", *args.words]})

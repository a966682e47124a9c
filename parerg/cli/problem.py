"""The options that pose a problem to `solve` and `bands`, and the job that they make."""

from __future__ import annotations

import argparse
import os
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from parerg.cli import source
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.job import Job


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
    add("--weights", type=_numbers, metavar="W,W,...", help="the weight of each channel")
    add("--kT", type=float, metavar="X", help="temperature or width in H's units (default 0)")
    add("--smearing", metavar="F", help="fermi (default), gaussian, mp1 or cold, of width --kT")
    add(
        "--moment",
        type=float,
        metavar="M",
        help="two spins whose counts differ by M, each with its own Fermi level",
    )


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(word) for word in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.25,0.75") from None


def options(args: argparse.Namespace, **own: Any) -> dict[str, Any]:
    """The options that were given, or the command's `own`, checked. `prepare` has the defaults."""
    from parerg.driver.options import Options

    given = {field.name: getattr(args, field.name, None) for field in fields(Options)} | own
    given = {name: value for name, value in given.items() if value is not None}
    Options(**(given if _has_count(given) else given | {"filling": 0.5}))
    return given


def job(args: argparse.Namespace, found: source.Source, given: dict[str, Any], **more: Any) -> Job:
    """The `given` options, with the input's defaults and `more` arguments of `prepare`."""
    from parerg.driver.job import prepare

    defaults: dict[str, Any] = {}
    if not _has_count(given):
        if found.electrons is None and found.filling is None:
            raise InputError(f"{_why_no_count(args)}: give --electrons, --filling or --mu")
        defaults = {"electrons": found.electrons, "filling": found.filling}
    if found.spin_degeneracy is not None:
        defaults["spin_degeneracy"] = found.spin_degeneracy
    if found.k_points and args.weights is None:
        raise InputError(f"the file holds {len(found.H)} k-point matrices: give their --weights")
    provenance = {
        "source": found.description,
        "files": [os.path.abspath(path) for path in found.files],
        "command": ["parerg", *args.words],
    }
    return prepare(
        found.H,
        found.S,
        **defaults | given | more,
        units=found.units,
        provenance=provenance,
        comm=found.H[0].comm,
        cautions=found.warnings,
    )


def _has_count(options: dict[str, Any]) -> bool:
    return any(name in options for name in ("electrons", "filling", "mu"))


def _why_no_count(args: argparse.Namespace) -> str:
    if args.block is not None:
        return "a block has no electron count of its own"
    if len(args.files) > 1:
        return "the files have no electron count in common"
    return "the file has no electron count"

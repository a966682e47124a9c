"""The options that weight each state: --observable and --project."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from parerg.errors import InputError


def add_arguments(group: argparse._ArgumentGroup) -> None:
    """Add the options that `files` and `driver.projections.projected` read."""
    add = group.add_argument
    add(
        "--project",
        action="append",
        metavar="WHAT",
        help="weight the states by their share in each species, in each spin, or in some atoms: "
        "species, spin, or NAME=1-8,12 with atoms counted from 1; may be repeated",
    )
    add(
        "--observable",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="weight the states by their expectation value of the matrix in FILE; may be repeated",
    )


def files(args: argparse.Namespace) -> dict[str, str]:
    """Return the file of each --observable by its name, and check the spelling of --project.

    A file that is given no name lends its own, without suffixes.
    """
    from parerg.driver.projections import atom_ranges

    for word in getattr(args, "project", None) or ():
        if word not in ("species", "spin"):
            atom_ranges(word)
    found: dict[str, str] = {}
    for word in args.observable:
        name, equals, path = word.partition("=")
        if not equals or os.sep in name:
            name, path = Path(word).name.partition(".")[0], word
        if not (name and path):
            raise InputError(f"--observable takes FILE or NAME=FILE, not {word!r}")
        if name in found:
            raise InputError(f"two observables are called {name}; name them with NAME=FILE")
        found[name] = path
    return found

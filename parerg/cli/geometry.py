"""The options that say where the atoms are."""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING

from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.io.sites import Sites


def add_arguments(group: argparse._ArgumentGroup) -> None:
    """Add --geometry and --orbitals."""
    add = group.add_argument
    add(
        "--geometry",
        metavar="FILE",
        help="the lattice, and the atoms in the order of H's rows: XYZ, POSCAR, CIF, XV, STRU, "
        "geometry.in or Wannier90's centres",
    )
    add(
        "--orbitals",
        type=_orbitals,
        metavar="C=4,H=1",
        help="the orbitals of each species in --geometry, if they differ",
    )


def _orbitals(text: str) -> dict[str, int]:
    pairs = [re.fullmatch(r"\s*([^\s=:]+)\s*[=:]\s*([0-9]{1,9})\s*", x) for x in text.split(",")]
    counts = {pair[1].capitalize(): int(pair[2]) for pair in pairs if pair}
    if len(counts) != len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} does not name each species once, as C=4,H=1")
    return counts


def check(args: argparse.Namespace) -> None:
    """Refuse an option that would be ignored."""
    if args.orbitals is not None and args.geometry is None:
        raise InputError("--orbitals describes the atoms of --geometry FILE.xyz")


def sites(args: argparse.Namespace, n: int) -> Sites | None:
    """Return the atoms that --geometry gives for the `n` orbitals of a stored result."""
    from parerg.io.geometry import completed
    from parerg.io.sites import sites_of

    found = completed(None, args.geometry, n, args.orbitals)
    if found is not None and found.atom is None:
        raise InputError(found.warnings[-1])
    return sites_of(found, (1, 1, 1), n)

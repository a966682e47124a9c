"""`parerg solve`: from files or a model to a job, which is then run or only costed."""

from __future__ import annotations

import argparse
import os
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parerg.cli import source
from parerg.cli.options import add_run_arguments
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.parallel.runtime import MPI

HELP = "compute the density matrix, band energy and Fermi level"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE ... | --model SPEC] [options] [PETSc's options]"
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

    add = parser.add_argument_group("method").add_argument
    add("--tol", type=float, metavar="X", help="relative accuracy of the energy (default 1e-8)")
    add(
        "--method",
        metavar="M",
        help="auto (default: the cheapest of the next three), poles, folded, dense, or the "
        "paper's feshbach, mean-field, erg, foe",
    )
    add(
        "--engine",
        metavar="E",
        help="for folded: auto (default: the tuned kernels) or petsc (PETSc's own products)",
    )
    add("--dry-run", action="store_true", help="predict method, time and memory; do not solve")

    add = parser.add_argument_group("parameters of the paper's methods").add_argument
    add("--beta0", type=float, metavar="X", help="the inverse temperature of level 0")
    add("--q", type=float, metavar="X", help="the factor by which beta grows at each level")
    add("--order", type=int, metavar="P", help="the order of each Chebyshev series")
    add("--cut", type=float, metavar="X", help="the smallest pivot kept; for foe, entry kept")
    add("--max-levels", type=int, metavar="N", help="the most blockings to make")
    add("--radius", type=int, metavar="N", help="foe: keep entries within N hops")

    add = parser.add_argument_group("more to compute").add_argument
    add(
        "--observable",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="report Tr(rho A) for the matrix A in FILE; may be repeated",
    )
    add("--pattern", metavar="FILE", help="give rho at this matrix's entries instead")
    add("--states", type=int, metavar="K", help="the K eigenpairs nearest the Fermi level")

    add_run_arguments(parser).add_argument(
        "--checkpoint", metavar="DIR", help="save progress; the same command continues from it"
    )


def run(args: argparse.Namespace) -> int:
    from parerg.cli import dry_run, outputs, running
    from parerg.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    # All that can be refused without reading a large file is refused first.
    options = _options(args)
    observables = _observables(args.observable)
    extra = [*observables.values(), *([] if args.pattern is None else [args.pattern])]
    running.check_limits(args)
    outputs.check(args, [*source.input_paths(args), *extra], comm)

    job = _job(args, options, observables, comm)
    return dry_run.run(args, job) if args.dry_run else running.run_job(args, job)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(word) for word in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.25,0.75") from None


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, checked. `prepare` has the defaults."""
    from parerg.driver.options import Options
    from parerg.methods.contract import PaperParameters

    given = {field.name: getattr(args, field.name, None) for field in fields(Options)}
    options = {name: value for name, value in given.items() if value is not None}
    options["energy_density"] = args.energy_density is not None
    options["paper"] = PaperParameters(
        **{field.name: getattr(args, field.name) for field in fields(PaperParameters)}
    )
    Options(**(options if _has_count(options) else options | {"filling": 0.5}))
    return options


def _has_count(options: dict[str, Any]) -> bool:
    return any(name in options for name in ("electrons", "filling", "mu"))


def _why_no_count(args: argparse.Namespace) -> str:
    if args.block is not None:
        return "a block has no electron count of its own"
    if len(args.files) > 1:
        return "the files have no electron count in common"
    return "the file has no electron count"


def _observables(words: list[str]) -> dict[str, str]:
    """The file of each name. A file that is given no name lends its own, without suffixes."""
    files: dict[str, str] = {}
    for word in words:
        name, equals, path = word.partition("=")
        if not equals or os.sep in name:
            name, path = Path(word).name.partition(".")[0], word
        if not (name and path):
            raise InputError(f"--observable takes FILE or NAME=FILE, not {word!r}")
        if name in files:
            raise InputError(f"two observables are called {name}; name them with NAME=FILE")
        files[name] = path
    return files


def _job(
    args: argparse.Namespace, options: dict[str, Any], observables: dict[str, str], comm: MPI.Comm
) -> Job:
    from parerg.cli import outputs
    from parerg.driver.job import prepare

    found = source.load(args, comm)
    outputs.check(args, found.files, comm)  # a reader may have opened files beside the named ones
    defaults: dict[str, Any] = {}
    if not _has_count(options):
        if found.electrons is None and found.filling is None:
            raise InputError(f"{_why_no_count(args)}: give --electrons, --filling or --mu")
        defaults = {"electrons": found.electrons, "filling": found.filling}
    if found.spin_degeneracy is not None:
        defaults["spin_degeneracy"] = found.spin_degeneracy
    if found.k_points and args.weights is None:
        raise InputError(f"the file holds {len(found.H)} k-point matrices: give their --weights")
    return prepare(
        found.H,
        found.S,
        **defaults | options,
        observables={name: source.operator(path, args, comm) for name, path in observables.items()},
        pattern=None if args.pattern is None else source.operator(args.pattern, args, comm),
        units=found.units,
        provenance={
            "source": found.description,
            "files": [os.path.abspath(path) for path in found.files],
            "command": ["parerg", *args.words],
        },
        comm=comm,
        cautions=found.warnings,
    )

"""`parerg dos`: the density of states, and its projections."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parerg.cli import geometry, ldos, problem, projections, report, source
from parerg.cli.arguments import parsed_by
from parerg.cli.options import add_supervision_arguments
from parerg.cli.plot import check_picture, save_picture
from parerg.driver import spellings
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.dos import DosJob
    from parerg.io.dos import SpectralDensity
    from parerg.parallel.runtime import MPI

HELP = "compute the density of states, and its projections on species, atoms and spin"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the problem, of the curves and of the files."""
    parser.usage = (
        "%(prog)s [FILE ... | --model SPEC] --energies FROM:TO:COUNT --broadening W [options]"
    )
    problem.add_arguments(parser)

    group = parser.add_argument_group(
        "the density of states",
        "The count of electrons and the temperature do not enter. --mu is marked in the picture.",
    )
    add = group.add_argument
    add(
        "--energies",
        type=parsed_by(spellings.energies),
        required=True,
        metavar="FROM:TO:COUNT",
        help="where it is taken: a range, or a list. With --mu, also as in mu-1:mu+1:201",
    )
    add(
        "--broadening",
        type=parsed_by(ldos.width),
        required=True,
        metavar="W",
        help="the standard deviation of each state's Gaussian",
    )
    projections.add_arguments(group)
    geometry.add_arguments(group)
    add(
        "--accuracy",
        type=float,
        metavar="X",
        help="the noise stays below this share of the peak (default 0.01)",
    )
    add("--method", metavar="M", help="auto (default: the fastest), chebyshev, dense or poles")
    add(
        "--tol", type=float, metavar="X", help="as for solve: it limits the rounding (default 1e-8)"
    )

    add = parser.add_argument_group("files to write").add_argument
    add("--output", metavar="FILE.h5", help="the curves, for `parerg plot` and for your programs")
    add("--plot", metavar="FILE", help="their picture: .png, .pdf or .svg")
    add_supervision_arguments(parser).add_argument(
        "--checkpoint", metavar="DIR", help="save progress; the same command continues from it"
    )


def run(args: argparse.Namespace) -> int:
    """Read the problem, and go on with `run_job`."""
    from parerg.cli import outputs, running
    from parerg.driver.dos import DosJob, checked_arguments
    from parerg.driver.projections import projected
    from parerg.driver.spectral import with_any_count
    from parerg.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    # All that can be refused without reading a large file is refused first.
    options = with_any_count(problem.options(args, method=None))
    if args.mu is None and any(energy.from_mu for energy in args.energies):
        raise InputError("parerg dos finds no Fermi level: give --mu to count the energies from it")
    energies = [value + (args.mu if from_mu else 0) for value, from_mu in args.energies]
    arguments = checked_arguments(energies, args.broadening, args.accuracy, args.method)
    files = projections.files(args)
    running.check_limits(args)
    geometry.check(args)
    if args.plot is not None:
        check_picture(args.plot)
    outputs.check(args, [*source.input_paths(args), *files.values()], comm)

    system = source.load(args, comm)
    outputs.check(args, system.files, comm)
    observables = {name: source.operator(path, args, system) for name, path in files.items()}
    job = problem.job(args, system, options, observables=observables)
    del system, observables  # The job has its own copies of the matrices.
    return _finish(args, DosJob.of(projected(job, args.project), *arguments, args.mu))


def run_job(args: argparse.Namespace, asked: DosJob) -> int:
    """Continue a checkpoint for `parerg resume`, whose options are those of all commands."""
    from parerg.cli import outputs

    for name in (*outputs.asked(args).keys() - {"output", "plot"}, "broadening", "geometry"):
        if getattr(args, name, None) is not None:
            raise InputError(f"a run of parerg dos is continued without --{name.replace('_', '-')}")
    outputs.check(args, [], asked.job.comm)
    return _finish(args, asked)


def describe(summary: dict[str, Any]) -> str:
    """Return the facts of a run in words, and a row for each energy if the summary has them.

    Each fact's line begins with #, so that the output can be read as a table of numbers.
    """
    unit, seconds = f" {summary['units']}" if summary["units"] else "", summary["seconds"]
    method = f"{summary['method']} on {report.counted(summary['ranks'], 'rank')}"
    if summary["vectors"]:
        method += f", with {summary['vectors']} random vectors"
    spent = f"{report.span(seconds['solve'])} to compute, {report.span(seconds['total'])} in all"
    facts = [
        ("orbitals", f"{summary['n']}"),
        ("method", method),
        ("broadening", f"{summary['broadening']:g}{unit}"),
        ("time", spent + ", continued from a checkpoint" * summary["resumed"]),
    ]
    if "total" not in summary:
        return report.labelled(facts)
    header, columns = ["energy", "total", "error"], [summary["total"], summary["error"]]
    for name, values in summary["observables"].items():
        word = "_".join(name.split())
        header += [word, f"{word}_error"]
        columns += [values, summary["observable_errors"][name]]
    rows = [
        [f"{energy:.12g}", *(f"{x:.2g}" if k % 2 else f"{x:.8g}" for k, x in enumerate(row))]
        for energy, *row in zip(summary["energies"], *columns, strict=True)
    ]
    heading, *lines = report.table(header, rows).splitlines()
    comments = [*report.labelled(facts).splitlines(), heading]
    return "\n".join([*(f"# {line}" for line in comments), *(f"  {line}" for line in lines)])


def _finish(args: argparse.Namespace, asked: DosJob) -> int:
    """Compute, write what `args` asks for, and report. Collective."""
    from parerg.cli import outputs, running
    from parerg.driver.dos import compute_dos

    comm = asked.job.comm
    with running.watched(args, asked.job, "finding the density of states of") as (supervision, _):
        dos = compute_dos(asked, supervision)
    dos = replace(dos, seconds=dos.seconds | {"total": comm.bcast(time.monotonic() - args.started)})
    writers = {"output": _write, "plot": _draw}
    failure = outputs.write_each(args, lambda name, path: writers[name](path, dos, comm))
    if comm.rank == 0:
        running.warn_of_the_rest(dos.warnings, asked.job)
        print((report.as_json if args.json else describe)(dos.summary()), flush=True)
    if failure:
        raise failure
    return 0


def _write(path: str, dos: SpectralDensity, comm: MPI.Comm) -> None:
    from parerg.driver.dos import to_state
    from parerg.io.dos import KIND
    from parerg.io.hdf5 import write_state
    from parerg.io.stored import VERSIONS

    write_state(path, to_state(dos, comm), comm, KIND, VERSIONS[KIND])


def _draw(path: str, dos: SpectralDensity, comm: MPI.Comm) -> None:
    from parerg.cli.figures.dos import draw
    from parerg.parallel.comm import on_root

    on_root(comm, lambda: save_picture(draw(dos), path))

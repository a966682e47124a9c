"""`parerg bands`: the bands nearest the Fermi level, along a path of k-points."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from parerg.cli import geometry, problem, projections, report, source
from parerg.cli.options import add_supervision_arguments
from parerg.cli.plot import check_picture, save_picture
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.bands import BandsJob
    from parerg.io.bands import Bands
    from parerg.parallel.runtime import MPI

HELP = "compute the bands nearest the Fermi level, along a path of k-points"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE ... | --model SPEC --periodic] [--path K1 K2 ...] [options]"
    problem.add_arguments(parser)

    add = parser.add_argument_group("the bands").add_argument
    add(
        "--path",
        nargs="+",
        metavar="K",
        help="the corners, by name as in G M K G, or in fractions of the reciprocal vectors as in "
        "0.5,0,0 or K=1/3,2/3,0 (default: the lattice's standard path)",
    )
    add("--points", type=int, metavar="N", help="of each segment, with both ends (default 21)")
    add("--states", type=int, metavar="K", help="how many bands to give (default 8)")
    add("--tol", type=float, metavar="X", help="as for solve (default 1e-8)")
    add("--method", metavar="M", help="auto (default), poles or dense; folded finds only mu")

    projections.add_arguments(parser.add_argument_group("weights, for fat bands"))
    geometry.add_arguments(parser.add_argument_group("the lattice and the atoms"))

    add = parser.add_argument_group("files to write").add_argument
    add("--output", metavar="FILE.h5", help="the bands, for `parerg plot` and for your programs")
    add("--vectors", action="store_true", help="put the eigenvectors into --output too")
    add("--plot", metavar="FILE", help="their picture: .png, .pdf or .svg")
    add_supervision_arguments(parser).add_argument(
        "--checkpoint", metavar="DIR", help="save progress; the same command continues from it"
    )


def run(args: argparse.Namespace) -> int:
    from parerg.cli import outputs, running
    from parerg.driver.bands import BandsJob, path_of
    from parerg.driver.loading import read_operator
    from parerg.driver.path import checked_points, corners_of
    from parerg.driver.projections import projected
    from parerg.parallel.runtime import MPI

    comm, has_mesh = MPI.COMM_WORLD, args.kmesh is not None
    corners = None if args.path is None else corners_of(args.path)
    points, observables = checked_points(args.points), projections.files(args)
    if args.vectors and args.output is None:
        raise InputError("--vectors puts the eigenvectors into a file: give --output too")
    options = problem.options(args, states=0, kmesh=args.kmesh if has_mesh else 1)
    running.check_limits(args)
    geometry.check(args)
    if args.plot is not None:
        check_picture(args.plot)
    outputs.check(args, [*source.input_paths(args), *observables.values()], comm)

    found = source.load(args, comm)
    outputs.check(args, found.files, comm)
    operators = {name: read_operator(file, found, True) for name, file in observables.items()}
    job = problem.job(args, found, options, observables=operators)
    del found, operators  # The job has its own copies of the matrices.
    job = projected(job, args.project, job.geometry)
    path = path_of(job, corners, points)
    return run_job(args, BandsJob.of(job, path, args.states, has_mesh, args.vectors))


def run_job(args: argparse.Namespace, asked: BandsJob) -> int:
    """Compute, write what `args` asks for, and report. Collective."""
    from parerg.cli import outputs, running
    from parerg.driver.bands import compute_bands

    comm, files = asked.job.comm, outputs.asked(args)
    # `parerg resume` has the options of every kind of run, and takes the atoms from the checkpoint.
    idle = ["broadening"] if hasattr(args, "points") else ["broadening", "geometry"]
    for name in (*files.keys() - {"output", "plot"}, *idle):
        if getattr(args, name, None) is not None:
            raise InputError(f"a run of parerg bands has no --{name.replace('_', '-')}")
    outputs.check(args, [], comm)
    with running.watched(args, asked.job, "finding the bands of") as (supervision, _):
        bands = compute_bands(asked, supervision)
    total = comm.bcast(time.monotonic() - args.started)
    bands = replace(bands, seconds=bands.seconds | {"total": total})

    writers = {"output": _write, "plot": _draw}
    failure = outputs.write_each(args, lambda name, path: writers[name](path, bands, comm))
    if comm.rank == 0:
        running.warn_of_the_rest(bands.warnings, asked.job)
        print(report.as_json(bands.summary()) if args.json else _described(bands), flush=True)
    if failure:
        raise failure
    return 0


def _described(bands: Bands) -> str:
    """Return the table of energies, and one of weights for each observable."""
    parts = [report.describe_bands(bands.summary())]
    for name, weights in bands.observables.items():
        header = ["k1", "k2", "k3", *(f"w{j + 1}" for j in range(weights.shape[1]))]
        rows = [
            [*(f"{x:.4f}" for x in k), *(f"{w:.6g}" for w in own)]
            for k, own in zip(bands.k, weights, strict=True)
        ]
        parts.append(f"weights of {name}\n{report.table(header, rows)}")
    return "\n\n".join(parts)


def _write(path: str, bands: Bands, comm: MPI.Comm) -> None:
    from parerg.driver.bands import to_state
    from parerg.io.bands import KIND
    from parerg.io.hdf5 import write_state
    from parerg.io.stored import VERSIONS

    write_state(path, to_state(bands, comm), comm, KIND, VERSIONS[KIND])


def _draw(path: str, bands: Bands, comm: MPI.Comm) -> None:
    from parerg.cli.figures.bands import draw
    from parerg.parallel.comm import on_root

    on_root(comm, lambda: save_picture(draw(bands), path))

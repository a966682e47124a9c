"""`parerg bands`: the bands nearest the Fermi level, along a path of k-points."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from parerg.cli import problem, report, source
from parerg.cli.options import add_supervision_arguments
from parerg.cli.plot import check_picture, save_picture
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.bands import BandsJob
    from parerg.io.bands import Bands
    from parerg.parallel.runtime import MPI

HELP = "compute the bands nearest the Fermi level, along a path of k-points"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE ... | --model SPEC --periodic] --path K1 K2 ... [options]"
    problem.add_arguments(parser)

    add = parser.add_argument_group("the bands").add_argument
    add(
        "--path",
        nargs="+",
        required=True,
        metavar="K",
        help="the corners, in fractions of the reciprocal vectors: 0.5,0,0 or K=1/3,2/3,0",
    )
    add("--points", type=int, metavar="N", help="of each segment, with both ends (default 21)")
    add("--states", type=int, metavar="K", help="how many bands to give (default 8)")
    add("--tol", type=float, metavar="X", help="as for solve (default 1e-8)")
    add("--method", metavar="M", help="auto (default), poles or dense; folded finds only mu")

    add = parser.add_argument_group("files to write").add_argument
    add("--output", metavar="FILE.h5", help="the bands, for `parerg plot` and for your programs")
    add("--plot", metavar="FILE", help="their picture: .png, .pdf or .svg")
    add_supervision_arguments(parser).add_argument(
        "--checkpoint", metavar="DIR", help="save progress; the same command continues from it"
    )


def run(args: argparse.Namespace) -> int:
    from parerg.cli import outputs, running
    from parerg.driver.bands import BandsJob
    from parerg.driver.path import KPath
    from parerg.parallel.runtime import MPI

    comm, has_mesh = MPI.COMM_WORLD, args.kmesh is not None
    path = KPath.of(args.path, args.points)
    options = problem.options(args, states=0, kmesh=args.kmesh if has_mesh else 1)
    running.check_limits(args)
    if args.plot is not None:
        check_picture(args.plot)
    outputs.check(args, source.input_paths(args), comm)

    found = source.load(args, comm, periodic=True)
    outputs.check(args, found.files, comm)
    job = problem.job(args, found, options)
    if found.geometry and found.geometry.lattice is not None and found.tiling:
        vectors = (found.geometry.lattice.T * found.tiling.shape).T
        job = replace(job, provenance=job.provenance | {"lattice": vectors.tolist()})
    del found  # The job has its own copies of the matrices.
    return run_job(args, BandsJob.of(job, path, args.states, has_mesh))


def run_job(args: argparse.Namespace, asked: BandsJob) -> int:
    """Compute, write what `args` asks for, and report. Collective."""
    from parerg.cli import outputs, running
    from parerg.driver.bands import compute_bands

    comm, files = asked.job.comm, outputs.asked(args)
    for name in (*files.keys() - {"output", "plot"}, "broadening", "geometry"):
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
        print((report.as_json if args.json else report.describe_bands)(bands.summary()), flush=True)
    if failure:
        raise failure
    return 0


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

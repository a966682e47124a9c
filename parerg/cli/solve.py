"""`parerg solve`: from files or a model to a job, which is then run or only costed."""

from __future__ import annotations

import argparse
from dataclasses import fields

from parerg.cli import ldos, problem, projections, source
from parerg.cli.options import add_run_arguments
from parerg.errors import InputError

HELP = "compute the density matrix, band energy and Fermi level"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE ... | --model SPEC] [options] [PETSc's options]"
    problem.add_arguments(parser)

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
    add(
        "--ranks",
        type=int,
        metavar="P",
        help="with --dry-run: predict for P ranks, from any number",
    )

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
    from parerg.driver.forecast import check_ranks
    from parerg.methods.contract import PaperParameters
    from parerg.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    # All that can be refused without reading a large file is refused first.
    paper = PaperParameters(**{f.name: getattr(args, f.name) for f in fields(PaperParameters)})
    options = problem.options(args, energy_density=args.energy_density is not None, paper=paper)
    observables = projections.files(args)
    extra = [*observables.values(), *([] if args.pattern is None else [args.pattern])]
    if args.ranks is not None and not args.dry_run:
        raise InputError("--ranks goes with --dry-run; to solve on P ranks, use mpirun -n P")
    check_ranks(args.ranks, args.teams)
    running.check_limits(args)
    ldos.check(args)
    outputs.check(args, [*source.input_paths(args), *extra], comm)

    found = source.load(args, comm)
    outputs.check(args, found.files, comm)  # a reader may have opened files beside the named ones
    job = problem.job(
        args,
        found,
        options,
        observables={
            name: source.operator(path, args, found) for name, path in observables.items()
        },
        pattern=None if args.pattern is None else source.operator(args.pattern, args, found),
    )
    del found  # The job has its own copies of the matrices.
    return dry_run.run(args, job) if args.dry_run else running.run_job(args, job)

"""`parerg resume`: from a checkpoint folder to the job that it holds."""

import argparse

from parerg.cli import options

HELP = "continue a run from its checkpoint, on any number of ranks and without the input files"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the folder, and the options that do not define the problem."""
    parser.add_argument("checkpoint", metavar="DIR", help="the folder of solve's --checkpoint")
    options.add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the problem from the folder, and go on as `solve` would."""
    from parerg.cli.running import run_job
    from parerg.driver.job import Job
    from parerg.io.checkpoint.folder import open_problem
    from parerg.parallel.runtime import MPI

    with open_problem(args.checkpoint, MPI.COMM_WORLD) as stored:
        job = Job.from_state(stored, MPI.COMM_WORLD)
    return run_job(args, job)

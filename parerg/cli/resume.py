"""`parerg resume`: from a checkpoint folder to the job that it holds."""

import argparse

from parerg.cli import bands, geometry, ldos, options

HELP = "continue a run from its checkpoint, on any number of ranks and without the input files"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the folder, and the options that do not define the problem."""
    parser.add_argument("checkpoint", metavar="DIR", help="the --checkpoint of solve or bands")
    options.add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the problem from the folder, and go on as the command that began it would."""
    from parerg.cli.running import run_job
    from parerg.driver.bands import BandsJob
    from parerg.driver.job import Job
    from parerg.io.checkpoint.folder import open_problem
    from parerg.parallel.runtime import MPI

    geometry.check(args)
    ldos.check(args)
    with open_problem(args.checkpoint, MPI.COMM_WORLD) as stored:
        job = BandsJob.from_state(stored, MPI.COMM_WORLD) or Job.from_state(stored, MPI.COMM_WORLD)
    return run_job(args, job) if isinstance(job, Job) else bands.run_job(args, job)

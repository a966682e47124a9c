"""Runs a job for `solve` and `resume`: progress, outputs, the report and the exit status."""

from __future__ import annotations

import argparse
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from parerg.cli import ldos, outputs, report, signals
from parerg.cli.progress import Progress
from parerg.cli.terminal import notes_shown, terminal_width
from parerg.driver.execute import execute
from parerg.driver.supervise import Supervision, run_supervised
from parerg.errors import AccuracyError, InputError, ParergError, Stopped
from parerg.io.sites import sites_of

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.result import Result

_log = logging.getLogger("parerg")


def check_limits(args: argparse.Namespace) -> None:
    """Refuse options that mean nothing without a checkpoint."""
    if args.checkpoint is None:
        for name in ("max_time", "checkpoint_interval"):
            if getattr(args, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} needs --checkpoint DIR to save to")


@contextmanager
def watched(
    args: argparse.Namespace, job: Job, verb: str
) -> Iterator[tuple[Supervision, Progress]]:
    """Announce the job with its warnings, and show the progress of the work in the block."""
    speaks = job.comm.rank == 0
    progress = _progress(args, speaks)
    source = job.provenance.get("source", "the problem")
    orbitals, ranks = report.counted(job.n, "orbital"), report.counted(job.comm.size, "rank")
    progress.say(f"{verb} {source}: {orbitals} on {ranks}")
    if speaks:  # before the hours that they may save
        for warning in job.warnings:
            _log.warning("%s", warning)
    supervision = Supervision(
        checkpoint=args.checkpoint,
        max_time=args.max_time,
        interval=args.checkpoint_interval,
        started=args.started,
        stop_requested=args.stop_requested,
        monitor=progress,
        hard_limit=lambda deadline: signals.hard_limit(deadline, speak=speaks),
    )
    with ExitStack() as stack:
        stack.enter_context(notes_shown(progress.say))
        stack.callback(progress.clear)
        yield supervision, progress


def warn_of_the_rest(warnings: list[str], job: Job) -> None:
    """Show the warnings that `watched` has not shown at the start."""
    for warning in warnings:
        if warning not in job.warnings:
            _log.warning("%s", warning)


def run_job(args: argparse.Namespace, job: Job) -> int:
    """Solve, write what `args` asks for, and report. Collective."""
    outputs.check(args, [], job.comm)
    outputs.check_contents(args, job)
    sites = sites_of(job.geometry, job.repeats, job.n)
    failure = maps = None
    with watched(args, job, "solving") as (supervision, progress):
        result = run_supervised(job, execute, **vars(supervision))
        try:
            maps = ldos.compute(args, job, result, supervision)
        except Stopped:
            raise
        except ParergError as error:
            failure = error

    # A map or a file that fails must not take the numbers with it.
    unwritten = outputs.write(args, outputs.Outcome(_timed(result, args), maps, sites))
    if job.comm.rank == 0:
        summary = _timed(result, args).summary()
        if maps is not None:
            summary["ldos"] = maps.summary()
        progress.show(report.level_table(summary["levels"]))
        warn_of_the_rest(result.warnings, job)
        text = report.as_json(summary) if args.json else report.describe(summary, result.units)
        print(text, flush=True)
    if failure := failure or unwritten:
        raise failure
    if not result.converged:
        estimate = result.error_estimate
        known = "" if estimate is None else f": the band energy may be off by {estimate:.1e}"
        raise AccuracyError(f"the run did not converge{known}")
    return 0


def _progress(args: argparse.Namespace, speaks: bool) -> Progress:
    if args.quiet or not speaks:
        return Progress(None, check=args.check_ctrl_c)
    width = None if args.progress == "lines" else terminal_width()
    width = width or (80 if args.progress == "bar" else None)
    return Progress(sys.stderr, width, check=args.check_ctrl_c)


def _timed(result: Result, args: argparse.Namespace) -> Result:
    return replace(result, seconds={**result.seconds, "total": time.monotonic() - args.started})

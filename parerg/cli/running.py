"""Runs a job for `solve` and `resume`: progress, outputs, the report and the exit status."""

from __future__ import annotations

import argparse
import logging
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from parerg.cli import outputs, report, signals
from parerg.cli.progress import Progress
from parerg.cli.terminal import notes_shown, terminal_width
from parerg.driver.execute import execute
from parerg.driver.supervise import run_supervised
from parerg.errors import AccuracyError, InputError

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


def run_job(args: argparse.Namespace, job: Job) -> int:
    """Solve, write what `args` asks for, and report. Collective."""
    speaks = job.comm.rank == 0
    outputs.check(args, [], job.comm)
    outputs.check_contents(args, job)
    progress = _progress(args, speaks)
    source = job.provenance.get("source", "the problem")
    orbitals, ranks = report.counted(job.n, "orbital"), report.counted(job.comm.size, "rank")
    progress.say(f"solving {source}: {orbitals} on {ranks}")
    if speaks:  # before the hours that they may save
        for warning in job.warnings:
            _log.warning("%s", warning)
    with ExitStack() as stack:
        stack.enter_context(notes_shown(progress.say))
        stack.callback(progress.clear)
        result = run_supervised(
            job,
            execute,
            checkpoint=args.checkpoint,
            max_time=args.max_time,
            interval=args.checkpoint_interval,
            started=args.started,
            stop_requested=args.stop_requested,
            monitor=progress,
            hard_limit=lambda deadline: signals.hard_limit(deadline, speak=speaks),
        )

    # A file that cannot be written must not take the numbers with it.
    failure = outputs.write(args, _timed(result, args))
    if speaks:
        _report(args, _timed(result, args), progress, job.warnings)
    if failure:
        raise failure
    if not result.converged:
        estimate = result.error_estimate
        known = "" if estimate is None else f": the band energy may be off by {estimate:.1e}"
        raise AccuracyError(f"the run did not converge{known}")
    return 0


def _progress(args: argparse.Namespace, speaks: bool) -> Progress:
    if args.quiet or not speaks:
        return Progress(None)
    width = None if args.progress == "lines" else terminal_width()
    return Progress(sys.stderr, width or (80 if args.progress == "bar" else None))


def _timed(result: Result, args: argparse.Namespace) -> Result:
    return replace(result, seconds={**result.seconds, "total": time.monotonic() - args.started})


def _report(args: argparse.Namespace, result: Result, progress: Progress, told: list[str]) -> None:
    summary = result.summary()
    progress.show(report.level_table(summary["levels"]))
    for warning in result.warnings:
        if warning not in told:
            _log.warning("%s", warning)
    text = report.as_json(summary) if args.json else report.describe(summary, result.units)
    print(text, flush=True)

"""`parerg solve --dry-run`: the method, time and memory that a job is expected to take."""

from __future__ import annotations

import argparse
import logging
import math
from typing import TYPE_CHECKING

from parerg.cli import report
from parerg.driver.forecast import Forecast, forecast

if TYPE_CHECKING:
    from parerg.driver.job import Job


def run(args: argparse.Namespace, job: Job) -> int:
    """Print the prediction. Collective."""
    found = forecast(job, args.ranks)
    if job.comm.rank == 0:
        for warning in found.warnings:
            logging.getLogger("parerg").warning("%s", warning)
        print(report.as_json(found.summary()) if args.json else _in_words(found, job.comm.size))
    return 0


def _in_words(found: Forecast, running: int) -> str:
    """Return the forecast as a report. It was made on so many `running` ranks."""
    chosen = found.estimates.get(found.method)
    teams = f" in {found.teams} teams" if found.teams and found.teams > 1 else ""
    lines = [
        ("orbitals", f"{found.n}"),
        ("method", f"{found.method} on {report.counted(found.ranks, 'rank')}{teams}"),
    ]
    for name, cost in sorted(found.estimates.items(), key=lambda item: item[1] is not chosen):
        share = f" (up to {report.size(cost.bytes_per_rank)} on a rank)" * (found.ranks > 1)
        memory = report.size(cost.bytes_total) + share
        needs = f"about {report.span(cost.seconds)} and {memory}"
        possible = math.isfinite(cost.seconds)
        lines.append((f"{name} needs", needs if possible else "more than it can do here"))
    if chosen is None:
        lines.append((f"{found.method} needs", "unknown: the paper's methods have no model"))
    if found.useful_ranks is not None:
        lines.append(("useful ranks", f"up to about {found.useful_ranks}; more would gain little"))
    where = "" if found.ranks == running else ", on nodes like this one with a rank on each core"
    verdict = "" if found.fits else ": the run does NOT fit, and would be refused"
    lines.append(("available", report.size(found.bytes_available) + where + verdict))
    return report.labelled(lines)

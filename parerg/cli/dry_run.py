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
    found = forecast(job)
    if job.comm.rank == 0:
        for warning in found.warnings:
            logging.getLogger("parerg").warning("%s", warning)
        print(report.as_json(found.summary()) if args.json else _in_words(found))
    return 0


def _in_words(found: Forecast) -> str:
    chosen = found.estimates.get(found.method)
    lines = [
        ("orbitals", f"{found.n}"),
        ("method", f"{found.method} on {report.counted(found.ranks, 'rank')}"),
    ]
    for name, cost in sorted(found.estimates.items(), key=lambda item: item[1] is not chosen):
        share = f" (up to {report.size(cost.bytes_per_rank)} on a rank)" * (found.ranks > 1)
        memory = report.size(cost.bytes_total) + share
        needs = f"about {report.span(cost.seconds)} and {memory}"
        possible = math.isfinite(cost.seconds)
        lines.append((f"{name} needs", needs if possible else "more than it can do here"))
    if chosen is None:
        lines.append((f"{found.method} needs", "unknown: the paper's methods have no model"))
    verdict = "" if found.fits else ": the run does NOT fit, and would be refused"
    lines.append(("available", report.size(found.bytes_available) + verdict))
    return report.labelled(lines)

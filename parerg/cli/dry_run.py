"""`parerg solve --dry-run`: the method, time and memory that a job is expected to take."""

from __future__ import annotations

import argparse
import logging
import math
from dataclasses import asdict
from typing import TYPE_CHECKING

from parerg.cli import report
from parerg.driver.execute import predict
from parerg.parallel.speed import slowness

if TYPE_CHECKING:
    from parerg.driver.job import Job


def run(args: argparse.Namespace, job: Job) -> int:
    """Print the prediction. Collective."""
    prediction = predict(job, thorough=True)
    if job.comm.rank > 0:
        return 0
    prediction = prediction.slower(slowness())
    for warning in job.warnings:
        logging.getLogger("parerg").warning("%s", warning)
    chosen = prediction.estimates.get(prediction.method)
    fits = prediction.fits and (chosen is None or math.isfinite(chosen.seconds))
    if args.json:
        answer = {
            "n": job.n,
            "ranks": job.comm.size,
            "method": prediction.method,
            "estimates": {name: asdict(cost) for name, cost in prediction.estimates.items()},
            "bytes_available": prediction.memory,
            "fits": fits,
            "warnings": job.warnings,
        }
        print(report.as_json(answer))
        return 0
    lines = [
        ("orbitals", f"{job.n}"),
        ("method", f"{prediction.method} on {report.counted(job.comm.size, 'rank')}"),
    ]
    for name, cost in sorted(prediction.estimates.items(), key=lambda item: item[1] is not chosen):
        share = f" (up to {report.size(cost.bytes_per_rank)} on a rank)" * (job.comm.size > 1)
        memory = report.size(cost.bytes_total) + share
        needs = f"about {report.span(cost.seconds)} and {memory}"
        possible = math.isfinite(cost.seconds)
        lines.append((f"{name} needs", needs if possible else "more than it can do here"))
    if chosen is None:
        lines.append((f"{prediction.method} needs", "unknown: the paper's methods have no model"))
    verdict = "" if fits else ": the run does NOT fit, and would be refused"
    lines.append(("available", report.size(prediction.memory) + verdict))
    print(report.labelled(lines))
    return 0

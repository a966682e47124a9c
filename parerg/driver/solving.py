"""A solve from Python: the job is run under supervision, and a missed tolerance is announced."""

from __future__ import annotations

import warnings
from functools import partial
from typing import TYPE_CHECKING

from parerg.driver.execute import execute
from parerg.driver.supervise import Supervision, run_supervised

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.result import Result
    from parerg.reuse import Reuse


def finish(job: Job, supervision: Supervision, reuse: Reuse | None = None) -> Result:
    """Return the result of `job`, with a `RuntimeWarning` if it has not converged. Collective."""
    result = run_supervised(job, partial(execute, reuse=reuse), **vars(supervision))
    if not result.converged:
        message = "; ".join([f"method {result.method} has not converged", *result.warnings])
        warnings.warn(message, RuntimeWarning, stacklevel=3)  # at the user's call
    return result

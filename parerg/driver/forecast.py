"""What a solve is expected to cost: the answer of `parerg.predict` and of `--dry-run`."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from parerg.driver.execute import predict
from parerg.parallel.speed import slowness

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.methods.contract import Estimate


@dataclass(frozen=True)
class Forecast:
    """The method, time and memory that a solve is expected to take.

    Attributes:
        n: the number of orbitals.
        ranks: the number of ranks for which it is predicted.
        method: the method that would run.
        estimates: for each method that was considered, its `seconds`, `bytes_total` and
            `bytes_per_rank`. The paper's methods have none.
        bytes_available: the memory that is free for all ranks together.
        fits: whether the method can do the problem in that memory.
        warnings: those about the input.
    """

    n: int
    ranks: int
    method: str
    estimates: dict[str, Estimate]
    bytes_available: float
    fits: bool
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """Return the object that `parerg solve --dry-run --json` prints."""
        return asdict(self)


def forecast(job: Job, ranks: int | None = None) -> Forecast:
    """Return the forecast for `job`, with the times scaled to this processor. Collective."""
    found = predict(job, thorough=True, ranks=ranks)
    found = found.slower(job.comm.bcast(slowness() if job.comm.rank == 0 else None))
    chosen = found.estimates.get(found.method)
    fits = found.fits and (chosen is None or math.isfinite(chosen.seconds))
    return Forecast(
        job.n,
        ranks or job.comm.size,
        found.method,
        found.estimates,
        found.memory,
        fits,
        job.warnings,
    )

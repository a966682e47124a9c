"""What a solve is expected to cost: the answer of `parerg.predict` and of `--dry-run`."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

from parerg.driver.call import check_alike
from parerg.driver.execute import predict
from parerg.errors import InputError
from parerg.parallel.speed import slowness

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.methods.contract import Estimate

MOST_RANKS = 2**20  # The cost models keep a few numbers for each rank.


@dataclass(frozen=True)
class Forecast:
    """The method, time and memory that a solve is expected to take.

    Attributes:
        n: the number of orbitals.
        ranks: the number of ranks for which it is predicted.
        method: the method that would run.
        seconds, bytes_per_rank: that method's time, and the most memory that any rank needs.
        teams: the number of groups into which the ranks would divide.
        useful_ranks: the number of ranks beyond which more would gain little.
        estimates: those four and `bytes_total`, for each method that was considered.
        bytes_available: the memory that is free for all ranks together.
        fits: whether the method can do the problem in that memory.
        warnings: those about the input.

    What is not known is None. The paper's methods have no estimate at all.
    """

    n: int
    ranks: int
    method: str
    seconds: float | None
    bytes_per_rank: float | None
    teams: int | None
    useful_ranks: int | None
    estimates: dict[str, Estimate]
    bytes_available: float
    fits: bool
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """Return the object that `parerg solve --dry-run --json` prints."""
        return asdict(self)


def check_ranks(ranks: Any, teams: int | None) -> None:
    """Refuse a number of ranks that no run could have."""
    if ranks is None:
        return
    if not isinstance(ranks, Integral) or ranks is True or not 1 <= int(ranks) <= MOST_RANKS:
        raise InputError(f"ranks must be a whole number from 1 to {MOST_RANKS:,}, not {ranks!r}")
    if teams is not None and teams > ranks:
        raise InputError(f"{teams} teams need at least as many ranks, and there are {ranks}")


def forecast(job: Job, ranks: int | None = None) -> Forecast:
    """Return the forecast for `job` on so many `ranks`, or on its own. Collective.

    The times are scaled to this processor.
    """
    check_alike(job.comm, ranks)
    check_ranks(ranks, job.options.teams)
    ranks = job.comm.size if ranks is None else int(ranks)
    found = predict(job, thorough=True, ranks=ranks)
    found = found.slower(job.comm.bcast(slowness() if job.comm.rank == 0 else None))
    chosen = found.estimates.get(found.method)
    return Forecast(
        n=job.n,
        ranks=ranks,
        method=found.method,
        seconds=chosen.seconds if chosen else None,
        bytes_per_rank=chosen.bytes_per_rank if chosen else None,
        teams=chosen.teams if chosen else None,
        useful_ranks=chosen.useful_ranks if chosen else None,
        estimates=found.estimates,
        bytes_available=found.memory,
        fits=bool(found.fits and (chosen is None or math.isfinite(chosen.seconds))),
        warnings=job.warnings,
    )

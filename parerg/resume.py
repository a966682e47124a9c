"""`parerg.resume`. Importing it loads neither NumPy nor MPI; calling it does."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pathlib import Path

    from mpi4py import MPI

    from parerg.methods.contract import Monitor


def resume(
    folder: str | Path,
    *,
    comm: MPI.Comm | None = None,
    teams: int | None = None,
    monitor: Monitor | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    **functions: Any,
) -> Any:
    """Finish the calculation whose checkpoint is in `folder`, and return its result.

    The folder holds the matrices and the options, so the input is not needed. The number of ranks
    may differ from that of the first run. Call it on every rank of `comm`.

    >>> import parerg, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = parerg.solve(parerg.load(model="chain:8"), checkpoint=folder)
    ...     parerg.resume(folder).band_energy == first.band_energy
    True

    Args:
        folder: the `checkpoint` of an earlier call, or the `--checkpoint` of a command.
        comm, teams, monitor, checkpoint_interval, max_time: as for `parerg.solve`.
        functions: the `self_energy` of `parerg.green`, if it had one, since no file can hold it.

    Returns:
        What the call that began the checkpoint returns: a `Result` for `parerg.solve`, the bands
        for `parerg.bands`, and so on.
    """
    started = time.monotonic()
    from parerg.driver.call import public_call
    from parerg.driver.inputs import communicator
    from parerg.driver.kinds import part, stored_request

    with public_call(
        None,
        comm,
        monitor=monitor,
        checkpoint=folder,
        checkpoint_interval=checkpoint_interval,
        max_time=max_time,
        started=started,
    ) as supervision:
        kind, request = stored_request(folder, communicator(None, comm), teams)
        return part(kind.compute)(request, supervision, **functions)

"""`parerg.ldos`. Importing it loads neither NumPy nor MPI; calling it does."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from mpi4py import MPI

    from parerg.driver.inputs import MatrixLike
    from parerg.driver.ldos import LocalDensityOfStates
    from parerg.driver.system import System
    from parerg.methods.contract import Monitor


def ldos(
    H: MatrixLike | Sequence[MatrixLike] | System,
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    energies: float | Sequence[float],
    broadening: float,
    comm: MPI.Comm | None = None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    **problem: Any,
) -> LocalDensityOfStates:
    """Return the local density of states, g sum_n Re[v_in (S v_n)_i*] L(e_n - E). Collective.

    L is the Lorentzian of unit area whose half width is the `broadening`.

    >>> import numpy as np, parerg
    >>> parerg.ldos(np.zeros((1, 1)), energies=0, broadening=1 / np.pi).total.round(9)
    array([2.])

    Args:
        H, S: as for `parerg.solve`. Channels and k-points are summed with their weights.
        energies: the values of E, in H's units.
        broadening: the half width of L, in H's units.
        problem: the arguments of `parerg.solve` that describe the problem. The count of electrons
            and the temperature do not enter. The `method` "poles" takes one selected inversion for
            each energy, "dense" diagonalises, and the default is whichever is faster.

    Returns:
        `values[i, j]` for this rank's orbital i at `energies[j]`, whole by `gather()`, and their
        sum `total[j]`.

    The other arguments and the errors are those of `parerg.solve`.
    """
    started = time.monotonic()
    from parerg.driver.call import check_alike, public_call
    from parerg.driver.ldos import local_density
    from parerg.driver.spectral import check_request, unfilled

    with public_call(
        H, comm, monitor, checkpoint, checkpoint_interval, max_time, started
    ) as supervision:
        values, width = check_request(energies, broadening)
        job = unfilled("ldos", H, S, problem, "overlap_cutoff", "method", comm=comm)
        check_alike(job.comm, (values.tolist(), width))
        return local_density(job, values, width, supervision)

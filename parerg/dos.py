"""`parerg.dos`. Importing it loads neither NumPy nor MPI; calling it does."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path

    from mpi4py import MPI

    from parerg.driver.inputs import MatrixLike
    from parerg.driver.projections import Projections
    from parerg.driver.system import System
    from parerg.io.dos import SpectralDensity
    from parerg.methods.contract import Monitor


def dos(
    H: MatrixLike | Sequence[MatrixLike] | System,
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    energies: float | Sequence[float],
    broadening: float,
    observables: Mapping[str, MatrixLike | Sequence[MatrixLike]] | None = None,
    project: Projections = None,
    accuracy: float | None = None,
    method: str | None = None,
    comm: MPI.Comm | None = None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    **problem: Any,
) -> SpectralDensity:
    """Return the density of states, g sum_n f(E - e_n), in electrons per unit energy. Collective.

    f is the Gaussian of unit area whose standard deviation is the `broadening`.

    >>> import numpy as np, parerg
    >>> H = np.array([[0, -1], [-1, 0]])
    >>> found = parerg.dos(H, energies=[-1, 0], broadening=0.1, project={"left": [0]})
    >>> found.total.round(3), found.observables["left"].round(3)
    (array([7.979, 0.   ]), array([3.989, 0.   ]))

    Args:
        H, S: as for `parerg.solve`. Channels and k-points are summed with their weights.
        energies: the values of E, in H's units.
        broadening: the standard deviation, in H's units.
        observables: named Hermitian matrices A. Each gives the sum with the weights v_n* A v_n. A
            vector stands for a diagonal A.
        project: "species", "spin", a dictionary from names to lists of atoms (counted from 0), or
            a list of those. Each projection becomes an observable, with Mulliken's shares if there
            is an overlap. In a plain matrix, each orbital counts as an atom.
        accuracy: the noise of the total stays below this share of its highest value, 99 times in
            100. The default is 0.01.
        method: "chebyshev" (moments on random vectors), "dense" (diagonalisation), "poles" (the
            resolvent near the energies), or by default "auto", the one that is fastest.
        problem: the arguments of `parerg.solve` that describe the problem. The count of electrons
            and the temperature do not enter, and `mu` is only marked in pictures.

    Returns:
        `energies`, `total` and its standard `error`; `observables[name]` and
        `observable_errors[name]`; and the `method` that was used. All ranks get the same.

    The other arguments and the errors are those of `parerg.solve`.
    """
    started = time.monotonic()
    from parerg.driver.call import public_call
    from parerg.driver.dos import DosJob, compute_dos
    from parerg.driver.projections import projected
    from parerg.driver.spectral import unfilled

    with public_call(
        H, comm, monitor, checkpoint, checkpoint_interval, max_time, started
    ) as supervision:
        job = unfilled("dos", H, S, problem, "overlap_cutoff", comm=comm, observables=observables)
        mu = None if problem.get("mu") is None else job.options.mu
        asked = DosJob.of(projected(job, project), energies, broadening, accuracy, method, mu)
        return compute_dos(asked, supervision)

"""`parerg.green`. Importing it loads neither NumPy nor MPI; calling it does."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from mpi4py import MPI

    from parerg.driver.green import GreensFunction, SelfEnergy
    from parerg.driver.inputs import MatrixLike
    from parerg.driver.system import System
    from parerg.methods.contract import Monitor


def green(
    H: MatrixLike | Sequence[MatrixLike] | System,
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    energies: complex | Sequence[complex],
    pattern: MatrixLike = None,
    sites: Sequence[int] | None = None,
    self_energy: SelfEnergy | None = None,
    comm: MPI.Comm | None = None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    **problem: Any,
) -> GreensFunction:
    """Return entries of the Green's function G(z) = (z S - H - Sigma(z))^-1. Collective.

    >>> import numpy as np, parerg
    >>> H = np.array([[0, -1], [-1, 0]])
    >>> parerg.green(H, energies=[3.0], sites=[0, 1]).blocks[0].real.round(9)
    array([[ 0.375, -0.125],
           [-0.125,  0.375]])

    Args:
        H, S: as for `parerg.solve`. G has no factor for the spin or for a channel's weight.
        energies: the values of z, on either side of the real axis or on it.
        pattern: a matrix at whose stored entries G is wanted, instead of those of H, S and the
            diagonal. An entry between distant orbitals makes the factor larger.
        sites: orbitals, counted from 0, among which the dense block of G is wanted. They may lie
            any distance apart. G is then given on a pattern only if `pattern` is passed too.
        self_energy: a function that takes z and returns Sigma(z) in any form that H may have, or a
            list with one for each channel. Sigma need be neither Hermitian nor symmetric. All ranks
            call it, or with several `teams` those of one team.
        problem: the arguments of `parerg.solve` that describe the problem. With a `kmesh`, G is
            averaged over the mesh and comes back in real space, as rho does.

    Returns:
        `matrices[i]` is G(`energies[i]`) on the pattern, as this rank's rows, and `gather` makes it
        whole. `blocks[i]` is the block among the `sites`, on every rank. `residuals[i]` is the
        largest entry of (z S - H - Sigma) G - 1 that was formed. With several channels, each has
        its own matrices and blocks in `channels`.

    A real energy on an eigenvalue is an `InputError`, and so is a self-energy that raises or
    returns no finite matrix of H's size. The other arguments and errors are those of
    `parerg.solve`.
    """
    started = time.monotonic()
    from parerg.driver.call import public_call
    from parerg.driver.green import GreenJob, compute_green
    from parerg.driver.spectral import unfilled

    with public_call(
        H, comm, monitor, checkpoint, checkpoint_interval, max_time, started
    ) as supervision:
        job = unfilled("green", H, S, problem, comm=comm, pattern=pattern)
        return compute_green(GreenJob.of(job, energies, sites), supervision, self_energy)

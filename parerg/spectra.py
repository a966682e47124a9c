"""`parerg.bands`. Importing it loads neither NumPy nor MPI."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from pathlib import Path

    from mpi4py import MPI

    from parerg.driver.inputs import MatrixLike
    from parerg.driver.projections import Projections
    from parerg.io.bands import Bands
    from parerg.methods.contract import Monitor

# The arguments of `parerg.solve` that describe the matrices, and those that fill them.
_MATRICES = ("spin_degeneracy", "weights", "kmesh", "overlap_cutoff", "tol", "method", "units")
_FILLING = ("electrons", "filling", "mu", "kT", "smearing", "moment")


def bands(
    H: MatrixLike | Sequence[MatrixLike],
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    path: str | Sequence[str | Sequence[float]] | None = None,
    points: int | None = None,
    states: int | None = None,
    lattice: Sequence[Sequence[float]] | None = None,
    observables: Mapping[str, MatrixLike | Sequence[MatrixLike]] | None = None,
    project: Projections = None,
    vectors: bool = False,
    comm: MPI.Comm | None = None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    **problem: Any,
) -> Bands:
    """Return the eigenvalues of H(k) v = e S(k) v nearest the Fermi level on a path. Collective.

    >>> import numpy as np, parerg
    >>> from parerg.models import Cell
    >>> shifts, site = np.array([[1, 0, 0], [-1, 0, 0]]), np.array([0, 0])
    >>> chain = Cell(1, shifts, site, site, np.array([-1.0, -1.0]))
    >>> parerg.bands(chain, path="G X", points=4, mu=0, lattice=np.eye(3)).energies.T.round(9)
    array([[-2., -1.,  1.,  2.]])

    Args:
        H, S: periodic matrices, such as a `Cell` or a sisl Hamiltonian, or one for each spin. H
            may also be the system that `parerg.load` gives.
        path: the corners. Each is a name such as "K", or fractions of the reciprocal vectors such
            as (0.5, 0, 0) or "K=1/3,2/3,0". The default is the lattice's standard path.
        points: those of each segment, with both ends. The default is 21.
        states: how many bands to give. The default is 8, or all of a smaller cell.
        lattice: the lattice vectors as rows, in place of the system's own. They place the named
            points, and measure the `distance` along the path.
        observables: named matrices A. Each state's weight v* A(k) v is given, as the mean over
            its degenerate set.
        project: further observables: "species", "spin", or {name: atoms}, or a list of these.
        vectors: whether to keep the eigenvectors.
        problem: the arguments of `parerg.solve` that fix the Fermi level: electrons, filling, mu,
            kmesh, kshift, kT, smearing, moment, spin_degeneracy, weights, overlap_cutoff, tol,
            method, teams and units.

    The other arguments and the errors are those of `parerg.solve`.

    Returns:
        `Bands`, with `energies[i, j]` and `observables[name][i, j]` for point i and band j.
    """
    started = time.monotonic()
    from parerg.driver.bands import BandsJob, compute_bands, path_of
    from parerg.driver.call import check_alike, check_names, public_call
    from parerg.driver.job import prepare
    from parerg.driver.path import checked_lattice, checked_points, corners_of
    from parerg.driver.projections import projected

    with public_call(
        H, comm, monitor, checkpoint, checkpoint_interval, max_time, started
    ) as supervision:
        check_names("bands", problem, (*_MATRICES, *_FILLING, "kshift", "teams"))
        corners, points = None if path is None else corners_of(path), checked_points(points)
        cell = None if lattice is None else checked_lattice(lattice)
        has_mesh = problem.get("kmesh") is not None
        problem |= {} if has_mesh else {"kmesh": 1}
        job = prepare(H, S, observables=observables, comm=comm, **problem)
        check_alike(job.comm, (corners, points, states, repr(cell), repr(vectors)))
        job = projected(job if cell is None else replace(job, lattice=cell), project, job.geometry)
        asked = BandsJob.of(job, path_of(job, corners, points), states, has_mesh, vectors)
        return compute_bands(asked, supervision)

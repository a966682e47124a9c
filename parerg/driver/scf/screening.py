"""The preconditioner of the loop: a model of how the electrons screen a change of the potential.

In a large metal, a small error of long wavelength in the potential moves much charge, whose own
potential is a far larger error of the other sign. This is called sloshing. Herbst and Levitt
(J. Phys.: Condens. Matter 33, 085503, 2021) model the charge that moves by the local density of
states D at the Fermi level:

    dq = -X dV,    (X dV)_i = D_i (dV_i - dmu),    dmu = sum_j D_j dV_j / sum_j D_j

With the interaction K = dV/dq, a step that put in V_in and got q_out, with V_out = V(q_out), then
predicts the self-consistent populations

    q = q_out - (1 + X K)^-1 X (V_out - V_in).

Only the total charge is screened. For the spin density 1 + X K may be singular, as in Stoner's
criterion, and the model would lead to a state that is self-consistent but unstable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parerg.driver.job import Job
from parerg.driver.ldos import local_density
from parerg.driver.options import LOOSEST
from parerg.driver.supervise import Supervision
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI
from parerg.result import Result
from parerg.reuse import Reuse

# D is broadened by this many kT, or by this share of the electrons' mean depth below mu. It then
# averages over the states that the next change of the potential may bring to the Fermi level.
THERMAL_WIDTHS, SHARE_OF_DEPTH = 3.0, 0.005
# The model is rough, so its equation is solved only to this relative residual. Each iteration
# calls the potential, and a sheet of 40,000 sites with a 1/r interaction takes about 20.
RESIDUAL, MOST_ITERATIONS = 0.01, 60


class Screening:
    """The model X of a job. Arrays are this rank's columns, and all methods are collective."""

    def __init__(self, job: Job, reuse: Reuse) -> None:
        self._reuse = reuse
        self._comm, self._count_is_fixed = job.comm, job.options.mu is None
        self._shares = np.array(job.weights) / sum(job.weights)
        self._root = np.zeros(job.H[0].local.shape[0])  # the square root of D
        self._potential: np.ndarray | None = None  # the whole V at which D was found

    def update(self, job: Job, result: Result, V: np.ndarray) -> None:
        """Find D for the `job` that gave `result`, unless the whole potential V is as before."""
        depth = abs(result.mu - result.band_energy / result.electrons) if result.electrons else 0
        width = max(THERMAL_WIDTHS * job.options.kT, SHARE_OF_DEPTH * depth)
        if width <= 1e-12 * abs(result.mu):  # No state lies below mu, so nothing screens.
            return
        if self._potential is not None:
            moved = V - self._potential
            if (np.ptp(moved) if self._count_is_fixed else abs(moved).max()) < width:
                return
        fermi_levels = np.unique([result.mu if c.mu is None else c.mu for c in result.channels])
        rough = replace(job, options=replace(job.options, tol=LOOSEST))
        D = local_density(rough, fermi_levels, width, Supervision(), self._reuse).values.mean(
            axis=1
        )
        # With an overlap, an orbital's share of a state may be slightly negative.
        self._root, self._potential = np.sqrt(np.maximum(D, 0)), V

    def response(
        self, mismatch: np.ndarray, interaction: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return -(1 + X K)^-1 X `mismatch`, where `interaction` multiplies by K.

        X = R R^T, where R is the square root of D after a projection that keeps the count. So this
        is -R (1 + R^T K R)^-1 R^T `mismatch`, whose matrix is symmetric.
        """
        root, comm = self._root, self._comm
        total = comm.allreduce(float(root @ root))

        def projected(y: np.ndarray) -> np.ndarray:
            if not (self._count_is_fixed and total):
                return y
            return y - root * (comm.allreduce(float(root @ y)) / total)

        def to_charge(y: np.ndarray) -> np.ndarray:
            return np.outer(self._shares, root * projected(y))

        def from_potential(V: np.ndarray) -> np.ndarray:
            return projected(root * (self._shares @ V))

        def screened(y: np.ndarray) -> np.ndarray:
            return from_potential(interaction(to_charge(y)))

        return -to_charge(_solve_repulsive(screened, from_potential(mismatch), comm))


def _solve_repulsive(
    B: Callable[[np.ndarray], np.ndarray], b: np.ndarray, comm: MPI.Comm
) -> np.ndarray:
    """Return y = (1 + B)^-1 b for a symmetric B, by Lanczos's method on vectors divided by rows.

    Eigenvectors of B with a negative eigenvalue are left out of y. There the interaction attracts,
    so that charge does not slosh and 1 + B may be singular.
    """
    length = np.sqrt(comm.allreduce(float(b @ b)))
    if not length:
        return b
    basis, T = (b / length)[None], np.zeros((MOST_ITERATIONS, MOST_ITERATIONS))
    for k in range(MOST_ITERATIONS):
        w = B(basis[k])
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlaps = summed(comm, basis @ w)
            w, T[: k + 1, k] = w - overlaps @ basis, T[: k + 1, k] + overlaps
        rest = np.sqrt(comm.allreduce(float(w @ w)))
        theta, U = np.linalg.eigh(T[: k + 1, : k + 1], "U")
        weights = length * U[0] / (1 + abs(theta))
        # Rank 0's numbers, so that processors that round differently still stop together.
        y, done = comm.bcast(
            (
                U @ (weights * (theta >= 0)),
                rest * abs(U[k] @ weights) <= RESIDUAL * np.linalg.norm(weights),
            )
        )
        if done:
            break
        basis = np.vstack([basis, w / rest])
    return y @ basis[: len(y)]

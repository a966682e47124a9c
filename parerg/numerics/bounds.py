"""The ends of a Hermitian matrix's spectrum, from SLEPc's Lanczos and Gershgorin's discs."""

from contextlib import ExitStack

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from parerg.linalg.eigen import eigh_small
from parerg.linalg.patterns import diagonal, row_sums
from parerg.linalg.rows import Rows
from parerg.parallel.runtime import MPI, SLEPc

SHORT_RUN, LONG_RUN = 16, 100
RISK = 1e-6
ROUNDING = 64 * float(np.finfo(float).eps)

Interval = tuple[float, float]


def gershgorin(A: Rows) -> Interval:
    """The interval that Gershgorin's discs cover."""
    centres = diagonal(A)
    radii = row_sums(A, abs(A.local.data)) - abs(centres)
    low = A.comm.allreduce(float((centres - radii).min(initial=np.inf)), op=MPI.MIN)
    high = A.comm.allreduce(float((centres + radii).max(initial=-np.inf)), op=MPI.MAX)
    return low, high


def spectrum_ends(
    A: Rows, runs: tuple[int, ...] = (SHORT_RUN, LONG_RUN)
) -> tuple[Interval, Interval]:
    """An interval inside the spectrum's span, and one around it.

    After k steps from a random vector, the extreme Ritz value misses its end by more than
    `margin` times the width with a probability below 1.648 sqrt(n) exp(-(2k - 1) sqrt(margin))
    (Kuczynski and Wozniakowski, SIAM J. Matrix Anal. Appl. 13, 1094, 1992). Unlike a residual,
    this covers a lone level outside the band. A short run is enough where it shows that
    Gershgorin's bounds are as tight, as they are for clean lattices.
    """
    floor, ceiling = gershgorin(A)
    pad = ROUNDING * (max(abs(floor), abs(ceiling)) or 1.0)
    centre, radius = (floor + ceiling) / 2, (ceiling - floor) / 2
    if radius <= pad:
        return (centre, centre), (floor - pad, ceiling + pad)
    identity = sparse.eye(*A.local.shape, k=A.start, format="csr")
    scaled = Rows((A.local - centre * identity) / radius, A.cuts, A.comm)
    if A.n <= LONG_RUN:
        values, _ = eigh_small(np.vstack(A.comm.allgather(scaled.local.toarray())))
        low, high = A.comm.bcast((values[0], values[-1]))
        margin = 1e-6
    else:
        margin = (np.log(1.648 * np.sqrt(A.n) / RISK) / (2 * LONG_RUN - 1)) ** 2
        for steps in runs:
            low, high = _ritz_ends(scaled, steps)
            if max(low + 1, 1 - high) <= margin * (high - low):
                break
    reach = margin / (1 - 2 * margin) * (high - low)
    ends = centre + radius * np.array([low, high, max(low - reach, -1), min(high + reach, 1)])
    return (float(ends[0]), float(ends[1])), (float(ends[2] - pad), float(ends[3] + pad))


def _ritz_ends(A: Rows, steps: int) -> Interval:
    """The extreme Ritz values after `steps` steps, from one start on any number of ranks."""
    ritz: list[float] = []
    with ExitStack() as stack:
        mat = A.to_mat()
        stack.callback(mat.destroy)
        start = mat.createVecRight()
        stack.callback(start.destroy)
        uniform = np.random.Generator(np.random.PCG64(0).advance(A.start))
        start.setArray(ndtri(uniform.random(A.local.shape[0])))
        eps = SLEPc.EPS().create(A.comm)
        stack.callback(eps.destroy)
        eps.setOperators(mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setType(SLEPc.EPS.Type.LANCZOS)
        eps.setLanczosReorthogType(SLEPc.EPS.LanczosReorthogType.LOCAL)
        eps.setDimensions(nev=1, ncv=steps)
        eps.setInitialSpace([start])
        # Nothing is to converge, so no vector is formed. The monitor sees all the Ritz values.
        eps.setTolerances(tol=1e-300, max_it=1)
        eps.setMonitor(lambda _eps, _its, _done, values, _errors: ritz.extend(np.real(values)))
        eps.solve()
    return A.comm.bcast((min(ritz), max(ritz)))

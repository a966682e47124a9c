"""What a host needs to search for mu by itself: counts of eigenvalues, and the slope dN/dmu.

The slope is g / kT sum_k d(x_k), with x = (e - mu) / kT and the peak d(x) = 1 / (2 + 2 cosh x) of
the Fermi function. We cut the Taylor series of cosh at x^16. All its terms are positive, so the
resulting rational function follows d within 2e-6 on the whole axis, and falls as x^-16 far from
mu. With its poles x_p and residues r_p,

    dN/dmu = -g sum_p r_p Tr[G(mu + kT x_p) S],

in which the 8 poles below the axis give the complex conjugate of those above.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from parerg.driver.job import prepare
from parerg.greens.overlap import factorised_overlap
from parerg.greens.pencil import Pencil
from parerg.greens.shared import SharedPencils
from parerg.linalg.rows import Rows
from parerg.linalg.selinv.native import LANES
from parerg.linalg.selinv.resolvent import Selected
from parerg.parallel.teams import Teams
from parerg.parallel.threads import one_thread
from parerg.reuse import Reuse

POLES = 8
# Hosts place their energies some kT apart. This share of the band's width is far finer, and is
# still coarse enough that a count seldom has to pivot.
RESOLUTION = 1e-9
# The largest residual of (z S - H) G = 1 that is accepted without pivoting. Two pairs of poles
# nearly coincide, so their residues are large, and raise this error about a thousand times.
RESIDUAL = 1e-9
# In a gap the slope is lost in rounding. Hosts divide by it, so it is kept positive.
LEAST_SLOPE = 1e-100


def peak_poles() -> tuple[np.ndarray, np.ndarray]:
    """Return the poles x_p above the real axis, and their residues r_p."""
    cosh = [0 if k % 2 else 1 / math.factorial(k) for k in range(2 * POLES + 1)]
    denominator = 2 + 2 * Polynomial(cosh)
    poles = denominator.roots()
    poles = poles[poles.imag > 0]
    # Residues from the rounded poles themselves keep the terms cancelling far from mu.
    distances = poles[:, None] - np.concatenate([poles, poles.conj()])
    np.fill_diagonal(distances, 1)
    return poles, 1 / (denominator.coef[-1] * distances.prod(axis=1))


class Counter:
    """The spectrum of one H and S, which it checks as `parerg.solve` does. All is collective."""

    def __init__(self, H: Rows, S: Rows | None, teams: int, reuse: Reuse) -> None:
        with one_thread():
            job = prepare(H, S, mu=0.0)
            pair = job.H[0], job.overlap(0)
            self._pencils = SharedPencils.of([pair], Teams(H.comm, teams), reuse)
            if S is not None:  # Otherwise the signs of the pivots would not count eigenvalues.
                self._pencils.once(lambda _, p: bool(factorised_overlap(p, job.options.tol)))
        self._half_width = self._pencils.own[0].scale.half_width

    def below(self, energies: np.ndarray) -> np.ndarray:
        """Return the number of eigenvalues below each energy, from one real elimination each."""
        with one_thread():
            counts = self._pencils.count(energies, RESOLUTION * self._half_width)[:, 0]
        self._pencils.finish()  # The solve that follows needs the memory.
        return counts

    def slope(self, mu: float, kT: float, degeneracy: float) -> float:
        """Return dN/dmu of the Fermi function, for `degeneracy` electrons in a full state."""
        if not kT:
            return LEAST_SLOPE
        poles, residues = peak_poles()

        def good(found: Selected) -> bool:
            return bool((found.residual_max <= RESIDUAL).all())

        def traces(_channel: int, pencil: Pencil, part: slice) -> np.ndarray:
            z = mu + kT * poles[part]
            innermost = complex(mu, kT * poles.imag.min())
            return np.concatenate(
                [
                    pencil.select(own, np.zeros((0, len(own))), good, pivot_at=innermost)[0].trace
                    for own in np.split(z, range(LANES, len(z), LANES))
                ]
            )

        with one_thread():
            found = np.concatenate(self._pencils.each(POLES, traces)[0])
        self._pencils.finish()
        return max(-2 * degeneracy * float((residues @ found).real), LEAST_SLOPE)

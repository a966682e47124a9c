"""Why an overlap cannot be used, or should not be trusted."""

from collections.abc import Sequence

import numpy as np

from parerg.errors import AccuracyError, InputError, ParergError
from parerg.linalg.patterns import diagonal, row_sums
from parerg.linalg.rows import Rows
from parerg.numerics.lanczos import ritz_ends
from parerg.parallel.runtime import MPI

# Eigenvalues of S below this fraction of the largest are lost in rounding.
RESOLUTION = 16 * float(np.finfo(float).eps)
# An error in H moves a level by that error over an eigenvalue of S. Integration grids and learned
# models get H right to about this share of the band, so below it a level can land anywhere.
GHOSTS_BELOW = 2e-4
# Lanczos resolves an eigenvalue s in a few times sqrt(largest / s) steps.
MOST_STEPS = 300


def refusal(lowest: float, highest: float, tol: float) -> ParergError:
    """The error for an overlap with these extreme eigenvalues, with which a method has failed."""
    if lowest < -RESOLUTION * highest:
        return InputError(
            f"the overlap is not positive definite: its eigenvalues reach from {lowest:.3g} to "
            f"{highest:.3g}"
        )
    advice = "remove the nearly dependent basis functions, as --overlap-cutoff does"
    if lowest <= RESOLUTION * highest:
        return AccuracyError(
            "the overlap is singular, or not positive definite, within rounding (condition number "
            f"above {1 / RESOLUTION:.0e}): {advice}"
        )
    return AccuracyError(
        f"the overlap is too nearly singular for tol {tol:g} (condition number "
        f"at least {highest / lowest:.1e}): loosen tol, or {advice}"
    )


def ghost_warning(overlaps: Sequence[Rows]) -> str | None:
    """The warning for the first overlap that makes ghost states likely. Collective."""
    for S in overlaps:
        low, high = _small_eigenvalue(S)
        if 0 < low < GHOSTS_BELOW:  # One that is not positive is for the method to refuse.
            return (
                f"the overlap is ill conditioned (condition number at least {high / low:.1e}, with "
                f"an eigenvalue of {low:.1e} or less), so errors in H may have made ghost states: "
                "check the lowest levels, and remove the nearly dependent basis functions"
            )
    return None


def _small_eigenvalue(S: Rows) -> tuple[float, float]:
    """Inner bounds on the ends of the spectrum of S, scaled to a unit diagonal.

    They are refined only while the lower end may be below `GHOSTS_BELOW`. After k steps a Ritz
    value misses its end by over (ln(1.648 sqrt(n) / p) / (2k - 1))^2 of the width with a chance
    below p (Kuczynski and Wozniakowski, SIAM J. Matrix Anal. Appl. 13, 1094, 1992).
    """
    d = diagonal(S) ** -0.5
    largest = S.comm.allreduce(float(d.max(initial=0)), op=MPI.MAX)
    radius = (largest * d * row_sums(S, abs(S.local.data))).max(initial=0) - 1
    low = high = 1.0
    if 1 - S.comm.allreduce(float(radius), op=MPI.MAX) > GHOSTS_BELOW:  # by Gershgorin's discs
        return low, high
    reach = np.log(1.648 * np.sqrt(S.n) / 1e-3)
    for steps, low, high in ritz_ends(S, d, min(MOST_STEPS, 3 * S.n)):
        if low <= 0 or low - (reach / (2 * steps - 1)) ** 2 * high > GHOSTS_BELOW:
            break
    return low, high

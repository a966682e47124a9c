"""Why an overlap cannot be used."""

import numpy as np

from parerg.errors import AccuracyError, InputError, ParergError

# Eigenvalues of S below this fraction of the largest are lost in rounding.
RESOLUTION = 16 * float(np.finfo(float).eps)


def refusal(lowest: float, highest: float, tol: float) -> ParergError:
    """The error for an overlap with these extreme eigenvalues, with which a method has failed."""
    if lowest < -RESOLUTION * highest:
        return InputError(
            f"the overlap is not positive definite: its eigenvalues reach from {lowest:.3g} to "
            f"{highest:.3g}"
        )
    advice = "remove the nearly dependent basis functions"
    if lowest <= RESOLUTION * highest:
        return AccuracyError(
            "the overlap is singular, or not positive definite, within rounding (condition number "
            f"above {1 / RESOLUTION:.0e}): {advice}"
        )
    return AccuracyError(
        f"the overlap is too nearly singular for tol {tol:g} (condition number "
        f"at least {highest / lowest:.1e}): loosen tol, or {advice}"
    )

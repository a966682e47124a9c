"""The user's overlap, removed before level 0 by Loewdin's transformation."""

from parerg.errors import AccuracyError, InputError
from parerg.linalg.petsc.matrix import Dropping, Matrix
from parerg.methods.paper.blocking import project
from parerg.methods.paper.progress import Progress
from parerg.numerics.bounds import spectrum_ends
from parerg.numerics.inverse_sqrt import inverse_sqrt
from parerg.numerics.overlap import RESOLUTION, refusal

WORST_CONDITION = 1e9  # rounding in Z H Z is about 1e-16 times the condition number


def loewdin(H: Matrix, S: Matrix, drop: float, progress: Progress) -> tuple[Matrix, Matrix]:
    """Z H Z, and Z = S^(-1/2)."""
    (lowest, _), (_, highest) = spectrum_ends(S.to_rows())
    if lowest <= RESOLUTION * highest:
        raise refusal(lowest, highest, drop)
    _check(highest / lowest)
    drop = min(drop, 1e-8)
    Z = progress.once("Z", lambda: _inverse_sqrt(S, lowest, highest, drop, progress))
    # Lanczos misses a small eigenvalue of S more easily than the large one of Z.
    condition = highest * spectrum_ends(Z.to_rows())[0][1] ** 2
    _check(condition)
    zero = H.trace() / S.trace()  # what is dropped must not depend on the zero of energy
    return project(H - S * zero, Z, drop / condition).shifted(zero), Z


def _inverse_sqrt(
    S: Matrix, lowest: float, highest: float, drop: float, progress: Progress
) -> Matrix:
    progress.tick("overlap")
    Z, residual = inverse_sqrt(Dropping(drop * lowest / highest), S, lowest, highest)
    if not residual < 1e-2:
        raise InputError("the overlap is singular or not positive definite")
    return Z.hermitian()


def _check(condition: float) -> None:
    if condition > WORST_CONDITION:
        raise AccuracyError(
            f"the overlap is too nearly singular for the paper's methods (condition number "
            f"{condition:.1e}): remove the nearly dependent basis functions"
        )

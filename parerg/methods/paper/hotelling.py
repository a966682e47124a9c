"""The inverse of a distributed matrix by the Hotelling (Schulz) iteration."""

from collections.abc import Callable

import numpy as np

from parerg.linalg.petsc.matrix import Dropping, Matrix

ALGEBRA = Dropping(1e-15)


def hotelling(
    M: Matrix, smallest: float, on_step: Callable[[float], None] = lambda fraction: None
) -> Matrix | None:
    """M^-1, or None if M has a singular value below about `smallest`.

    X <- X (2 - M X) starts from Pan and Reif's X = M* / sum |M_jk|^2. After j steps a singular
    value s leaves the residual (1 - s^2 / sum |M_jk|^2)^(2^j), which fixes the number of steps.
    """
    norm = M.norm()
    if not norm > smallest:
        return None
    steps = int(np.ceil(np.log2(14 * (norm / smallest) ** 2))) + 1
    X = M.adjoint() * norm**-2
    for step in range(steps):
        residual = (ALGEBRA.product(M, X) * -1.0).shifted(1.0)
        X = X + ALGEBRA.product(X, residual)
        if residual.norm() < 1e-6:  # the step just taken has squared it
            return X
        on_step((step + 1) / steps)
    return None

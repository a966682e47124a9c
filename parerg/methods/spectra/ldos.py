"""The local density of states of one Hamiltonian, where a state counts as 1.

    ldos_i(E) = sum_n Re[v_in (S v_n)_i*] (W / pi) / ((e_n - E)^2 + W^2)
              = -Re[(Im G(E + i W)) S]_ii / pi

Here G(z) = (z S - H)^-1, and Im G = (G - G*) / 2i. So it takes G only on the pattern of S, which is
one selected inversion. With an overlap these are Mulliken's shares.
"""

from __future__ import annotations

import math

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.pencil import ERROR_OVER_RESIDUAL, Pencil
from parerg.linalg.patterns import row_sums
from parerg.linalg.selinv.resolvent import Resolvent
from parerg.parallel.events import phase

BATCH = 4  # energies of one inversion. Checkpoints count in these.


def allowed_residual(tol: float) -> float:
    """Return the largest residual of (z S - H) G that an answer may have.

    A state at E gives W G = 1, so the error of W G is held to the 0.2 sqrt(tol) that is promised of
    an occupation.
    """
    return 0.2 * math.sqrt(tol) / ERROR_OVER_RESIDUAL


def check_rounding(error: float, allowed: float, width: float) -> None:
    """Refuse a density of states whose relative `error` from rounding is not `allowed`."""
    if not error <= allowed:
        raise AccuracyError(
            f"rounding spoils the density of states at a broadening of {width:g} (residual "
            f"{error:.1e}): broaden it more, or loosen tol"
        )


def by_inversion(
    pencil: Pencil, energies: np.ndarray, width: float, tol: float
) -> tuple[np.ndarray, float]:
    """Return this rank's rows, with a column for each of up to `BATCH` energies, and the largest
    residual on the diagonal of (z S - H) G. Collective."""
    z, allowed = energies + 1j * width, allowed_residual(tol)
    # Between the states W G is only about W / dE. Pivoting is tried before that is lost.
    wanted = allowed * min(width / pencil.scale.half_width, 1.0)
    S = pencil.S if pencil.entry_scales is None else pencil.S * pencil.entry_scales
    columns, residuals = np.zeros((pencil.pattern.local.shape[0], len(z))), np.full(len(z), np.inf)

    def attempt(resolvent: Resolvent, which: np.ndarray, _stable: bool) -> np.ndarray:
        weights = -1j / (np.pi * pencil.scale.unit) * np.eye(len(which))
        found = resolvent.select(pencil.reduced(z[which]), weights)
        for j, A, residual in zip(which, found.sums, found.residual_max, strict=True):
            if residual < residuals[j]:
                columns[:, j] = row_sums(pencil.pattern, (A * S.conj()).real)
                residuals[j] = residual
        return residuals[which] <= wanted

    with phase("Poles"):
        pencil.until_stable(z, attempt)
    check_rounding(residuals.max(), allowed, width)
    return columns, float(residuals.max())

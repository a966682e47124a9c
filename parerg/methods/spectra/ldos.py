"""The local density of states of one channel, where a state counts as 1.

    ldos_i(E) = sum_n Re[v_in (S v_n)_i*] (W / pi) / ((e_n - E)^2 + W^2)
              = Re[(Im G(E + i W)) S]_ii / pi

Here G(z) = (H - z S)^-1, and Im G is its anti-Hermitian part over i. So it takes G only on the
pattern of S, which is one selected inversion. With an overlap these are Mulliken's shares.
"""

from __future__ import annotations

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.pencil import ERROR_OVER_RESIDUAL, Pencil
from parerg.linalg.patterns import row_sums
from parerg.linalg.selinv.native import LANES, MOST_FUNCTIONS
from parerg.methods.poles.budget import Budget
from parerg.parallel.events import phase

BATCH = min(LANES, MOST_FUNCTIONS)


def by_inversion(
    pencil: Pencil, budget: Budget, energies: np.ndarray, width: float
) -> tuple[np.ndarray, float]:
    """This rank's rows, with a column for each of up to `BATCH` energies, and the largest
    residual of the diagonal of (H - z S) G. Collective."""
    z = (energies - budget.origin + 1j * width) / budget.unit
    # A state at E gives W G = 1, so the error of W G is held to what is promised of an occupation.
    weight, allowed = -1j / (np.pi * budget.unit), budget.occupation / ERROR_OVER_RESIDUAL
    # Between the levels W G is only about W / dE. Pivoting is tried before that is lost.
    wanted = allowed * min(z[0].imag / budget.half_width, 1.0)
    with phase("Poles"):
        found = pencil.plain.select(z, weight * np.eye(len(z)))
        matrices, residuals = found.sums, found.residual_max
        for j in np.flatnonzero(~(residuals <= wanted)):
            again, _ = pencil.select(z[j : j + 1], np.array([[-weight]]), bool, pivot=True)
            matrices[j], residuals[j] = again.sums[0], again.residual_max[0]
    if not residuals.max() <= allowed:
        raise AccuracyError(
            f"rounding spoils the local density of states at a broadening of {width:g} (residual "
            f"{residuals.max():.1e}): broaden it more, or loosen tol"
        )
    columns = [row_sums(pencil.pattern, (A * pencil.S.conj()).real) for A in matrices]
    return np.column_stack(columns), float(residuals.max())


def from_eigenpairs(
    levels: np.ndarray, V: np.ndarray, SV: np.ndarray, energies: np.ndarray, width: float
) -> np.ndarray:
    """All rows, from all eigenvalues and their S-normalised vectors."""
    lorentzians = (1 / (levels[:, None] - energies - 1j * width)).imag / np.pi
    return (V * SV.conj()).real @ lorentzians

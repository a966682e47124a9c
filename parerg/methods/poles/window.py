"""The eigenpairs nearest an energy, by subspace iteration on the resolvent.

With one factor at z = centre + i eta, the operator T = -eta Im G(z) S has the same eigenvectors as
H, and the eigenvalues eta^2 / (x^2 + eta^2), where x = e - centre. So the levels nearest the centre
are its largest. A block of vectors finds all copies of a degenerate level, as Lanczos may not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from parerg.greens.pencil import Pencil
from parerg.linalg.eigen import eigh_small
from parerg.methods.contract import Eigenpairs
from parerg.parallel.comm import summed
from parerg.parallel.runtime import COMPLEX_PETSC

SPARE_VECTORS = 4
DEGREE = 3  # of the Chebyshev polynomial in T between two diagonalisations
MOST_ROUNDS = 8  # of a window. One that takes more has close neighbours, and is narrowed instead.
DEPENDENT = 1e-13  # a squared norm below this, relative to the largest, is rounding


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenpairs, and for each the S-norm of T v - T(e) v."""

    pairs: Eigenpairs
    residuals: np.ndarray


def block_size(count: int) -> int:
    """Twice the wanted levels reach twice as far, where T has fallen to a quarter."""
    return 2 * count + SPARE_VECTORS


def in_window(
    pencil: Pencil, centre: float, half_width: float, count: int, accuracy: float
) -> Eigenpairs | None:
    """All `count` eigenpairs of the window, or None if they cannot be told from those outside.

    Each vector holds less than `accuracy` of any outside state: its residual, over the distance
    of its T(e) from T at the window's edge (Davis and Kahan).
    """
    if count == 0:
        return Eigenpairs(np.zeros(0), pencil.noise(0))
    eta, before = half_width / 2, np.inf
    for done, ritz in enumerate(iterate(pencil, centre, eta, count, accuracy), 1):
        x = ritz.pairs.energies - centre
        margins = _lorentzian(x, eta) - _lorentzian(np.array(half_width), eta)
        if len(x) == count and (ritz.residuals < accuracy * margins).all():
            return ritz.pairs
        worst = float(ritz.residuals.max())
        if done == MOST_ROUNDS or (done > 2 and worst > before / 2):
            break
        before = worst
    return None


def iterate(
    pencil: Pencil, centre: float, eta: float, count: int, accuracy: float
) -> Iterator[Ritz]:
    """Ever better approximations of the `count` eigenpairs nearest `centre`."""
    # A perturbation of H turns a vector by its size over the distance to the next level.
    solver = pencil.solver_at(complex(centre, eta), accuracy * eta)

    def T(V: np.ndarray, SV: np.ndarray | None = None) -> np.ndarray:
        TV = solver.solve_imaginary(pencil.overlap(V) if SV is None else SV)
        TV *= -eta
        return TV

    V = T(T(pencil.noise(min(block_size(count), pencil.n))))
    while True:
        pairs, SV = rayleigh_ritz(pencil, V, centre)
        V, TV = pairs.vectors, T(pairs.vectors, SV)
        # A mixture of levels on both sides may have a Ritz value at the centre, but no large T.
        quality = _dots(pencil, SV, TV)
        best = np.sort(np.argsort(-quality, kind="stable")[:count])
        defect = TV[:, best] - V[:, best] * _lorentzian(pairs.energies[best] - centre, eta)
        residuals = np.sqrt(abs(_dots(pencil, defect, pencil.overlap(defect))))
        ritz = Ritz(Eigenpairs(pairs.energies[best], V[:, best]), residuals)
        del pairs, SV, defect  # In a large sample the vectors outweigh the factor.
        yield ritz

        # Chebyshev's polynomial stays small on [0, cut], the levels beyond the block. Where T
        # itself falls a hundredfold, that would only drown the spare vectors in rounding.
        cut = float(quality.min())
        if cut < 1e-2 * quality.max():
            V = TV
            continue
        older, V = V, 2 / cut * TV - V
        del TV
        for _ in range(DEGREE - 1):
            older, V = V, 4 / cut * T(V) - 2 * V - older


def rayleigh_ritz(
    pencil: Pencil, V: np.ndarray, shift: float, dependent: float = DEPENDENT
) -> tuple[Eigenpairs, np.ndarray]:
    """The eigenpairs of H within the span of V, and S times their vectors.

    The last small diagonalisation is SLEPc's.
    """
    SV = pencil.overlap(V)
    lengths = np.sqrt(np.maximum(_dots(pencil, V, SV), np.finfo(float).tiny))
    V = V / lengths
    norms, basis = _eigh(pencil, V, SV / lengths if pencil.has_overlap else V)
    independent = norms > dependent * norms[-1]
    V = V @ (basis[:, independent] / np.sqrt(norms[independent]))
    SV = pencil.overlap(V)
    energies, basis = _eigh(pencil, V, pencil.times_H(V) - shift * SV, SV)
    V = V @ basis
    return Eigenpairs(shift + energies, V), SV @ basis if pencil.has_overlap else V


def _eigh(pencil: Pencil, V: np.ndarray, *products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank 0's eigenpairs of V* A V, or of the pencil of V* A V and V* S V, given A V and S V."""
    small = summed(pencil.comm, np.array([V.conj().T @ AV for AV in products]))
    small = (small + small.conj().transpose(0, 2, 1)) / 2
    solve = eigh_small if COMPLEX_PETSC or pencil.dtype.kind == "f" else linalg.eigh
    return pencil.comm.bcast(solve(*small))


def _dots(pencil: Pencil, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    return summed(pencil.comm, np.einsum("ik,ik->k", U.conj(), V).real)


def _lorentzian(x: np.ndarray, eta: float) -> np.ndarray:
    return 1 / (1 + (x / eta) ** 2)

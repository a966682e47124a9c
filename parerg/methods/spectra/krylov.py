"""The eigenvalues nearest an energy, from a block Krylov space on one factor.

T = (H - z S)^-1 S has the eigenvectors of H and the eigenvalues 1 / (e - z), so the levels nearest
z are its largest in size. A factor costs as much as hundreds of solves, and so all that the solves
give is kept. A block of vectors finds the copies of a degenerate level. SLEPc cannot do this work,
since a real PETSc holds no complex H(k).
"""

from __future__ import annotations

import numpy as np

from parerg.greens.pencil import Pencil
from parerg.parallel.comm import summed

SPARE_VECTORS = 4
MOST_BLOCKS = 5  # in the basis, which then starts again from its best two
# A metal takes 8 to 20 rounds. Far more mean that the levels crowd at a band edge far from z.
MOST_ROUNDS = 40
DEPENDENT = 1e-12  # a squared norm below this, among unit vectors, is rounding


def nearest_energies(pencil: Pencil, z: complex, wanted: int, error: float) -> np.ndarray | None:
    """The `wanted` eigenvalues nearest z in ascending order, or None if they converge too slowly.

    Each lies within `error` of a level: if T v - v / (e - z) has the S-norm r, then a level lies
    within about r |e - z|^2 of e. The true error is of the order of that bound's square.
    """
    solver = pencil.solver_at(z, error)
    block = min(wanted + SPARE_VECTORS, pencil.n)
    new = -solver.solve(pencil.overlap(pencil.noise(block)))
    V = TV = new[:, :0]
    squares = np.zeros((0, 0))  # (T V)* S (T V)
    for _ in range(MOST_ROUNDS):
        new = _orthonormal(pencil, V, new)
        if not new.shape[1]:
            break
        V, TV = np.hstack([V, new]), np.hstack([TV, -solver.solve(pencil.overlap(new))])
        border = _gram(pencil, TV, pencil.overlap(TV[:, len(squares) :]))
        squares = np.hstack([np.vstack([squares, border[: len(squares)].conj().T]), border])

        # The Ritz values of T* T approach its largest from below. Those of H alone could be
        # false: a mixture of levels on both sides of z has its mean energy between them.
        sizes, directions = _eigh(pencil, squares)
        best = directions[:, -block:]
        U = V @ best
        energies, rotation = _eigh(pencil, _gram(pencil, U, pencil.times_H(U)))
        new = TV @ (best @ rotation) - U @ (rotation / (energies - z))
        errors = _norms(pencil, new) * abs(energies - z) ** 2
        chosen = np.argsort(-sizes[-block:] @ abs(rotation) ** 2, kind="stable")[:wanted]
        if len(chosen) == wanted and (errors[chosen] <= error).all():
            return np.sort(energies[chosen])

        new = new[:, errors > error]
        if V.shape[1] + new.shape[1] > MOST_BLOCKS * block:
            kept = directions[:, -2 * block :]
            V, TV, squares = V @ kept, TV @ kept, np.diag(sizes[-2 * block :])
        pencil.pulse.tick()
    return None


def _orthonormal(pencil: Pencil, V: np.ndarray, new: np.ndarray) -> np.ndarray:
    """An S-orthonormal basis of what `new` adds to the S-orthonormal V. Twice is enough."""
    new = new / np.maximum(_norms(pencil, new), np.finfo(float).tiny)
    for _ in range(2):
        new = new - V @ _gram(pencil, V, pencil.overlap(new))
        norms, basis = _eigh(pencil, _gram(pencil, new, pencil.overlap(new)))
        independent = norms > DEPENDENT
        new = new @ (basis[:, independent] / np.sqrt(norms[independent]))
        if not independent.any():
            break
    return new


def _gram(pencil: Pencil, U: np.ndarray, AV: np.ndarray) -> np.ndarray:
    """U* A V. The conjugate is taken of A V, which is the smaller."""
    return summed(pencil.comm, U.T @ AV.conj()).conj()


def _norms(pencil: Pencil, V: np.ndarray) -> np.ndarray:
    squares = np.einsum("ik,ik->k", V.conj(), pencil.overlap(V)).real
    return np.sqrt(abs(summed(pencil.comm, squares)))


def _eigh(pencil: Pencil, small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank 0's, so that all ranks turn their rows alike."""
    return pencil.comm.bcast(np.linalg.eigh(small) if pencil.comm.rank == 0 else None)

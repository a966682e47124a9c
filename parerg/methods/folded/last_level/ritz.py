"""A last level that is small enough to diagonalise on one rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parerg.linalg.eigen import eigh_small
from parerg.methods.folded.filters.window import Window
from parerg.methods.folded.last_level.states import WindowSpectrum, WindowStates
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.parallel.runtime import PETSc
from parerg.parallel.threads import lent_cores

# The rim ends at the widest gap among G's eigenvalues in this range. That is far above the noise
# in G, so no ghost gets past it, and far enough out for the rim to be surely full or empty.
RIM = 1e-4, 1e-3
EIGH_FLOPS = 14 / 3  # times the cube of the dimension


class RitzSpace:
    """The states of a small space, given X and H in the basis where G is the ascending `g`.

    Directions with little weight in G form the rim. There the sign of X is X / sqrt(1 - G), which
    needs no eigenvectors and so has no ghosts. In the rest, H is diagonalised.
    """

    def __init__(self, g: np.ndarray, X: np.ndarray, H: np.ndarray, window: Window) -> None:
        self.g, self.X = g, X
        self.rim = rim = int(np.argmax(np.diff(np.log(np.clip(np.r_[0, g, 1], *RIM)))))
        size, x_rim = np.sqrt(1 - g[:rim]), X.diagonal()[:rim].real
        # (X - sign X) / 2 is X F + F X in the rim, where F is this diagonal.
        self.F = np.append((1 - 1 / size) / 4, np.zeros(len(g) - rim))
        energies, self.V = eigh_small(np.array(H[rim:, rim:]))
        x = np.einsum("ij,ij->j", self.V.conj(), X[rim:, rim:] @ self.V).real
        # Towards the rim, what the bases have discarded affects G much less than X.
        weight = np.minimum(g[rim:] @ abs(self.V) ** 2, 1)
        x = np.where(weight < 0.5, np.sign(x) * np.sqrt(1 - weight), x)
        self.spectrum = WindowSpectrum(
            energies,
            degeneracy=np.ones(len(x)),
            occupation=(1 - x) / 2,
            trace_G=float(g.sum()),
            rim_energies=window.energy(np.sign(x_rim) * size),
            rim_count=2 * float(self.F[:rim] @ x_rim),
        )
        PETSc.Log.logFlops((EIGH_FLOPS + 4) * len(x) ** 3)

    def delta(self, change: np.ndarray, multiple: float) -> np.ndarray:
        """X F + F X + V change V* + multiple G, dense and in the basis of G's eigenvectors."""
        delta = self.X * (self.F[:, None] + self.F)
        delta[self.rim :, self.rim :] += (self.V * change) @ self.V.conj().T
        delta[np.diag_indices(len(delta))] += multiple * self.g
        return delta

    def vectors(self, chosen: np.ndarray) -> np.ndarray:
        """Eigenvectors in the same basis."""
        return np.pad(self.V[:, chosen], ((self.rim, 0), (0, 0)))


def diagonalise(level: ProjectedOperators, window: Window) -> WindowStates:
    """Gather the level on rank 0, and find its `RitzSpace` there."""
    tiling, comm = level.G.rows, level.G.comm
    root = replace(tiling, cuts=np.minimum(np.arange(comm.size + 1), 1) * len(tiling.sizes))
    X, G, H = (matrix.redistributed(root, root).dense() for matrix in (level.X, level.G, level.H))
    spectrum = None
    with lent_cores(comm, tiling.dim):
        if comm.rank == 0:
            g, basis = eigh_small(G)
            ritz = RitzSpace(g, basis.conj().T @ X @ basis, basis.conj().T @ H @ basis, window)
            spectrum = ritz.spectrum
            PETSc.Log.logFlops((EIGH_FLOPS + 12) * len(g) ** 3)

    def delta(change: np.ndarray, multiple: float) -> np.ndarray:
        with lent_cores(comm, tiling.dim):
            dense = basis @ ritz.delta(change, multiple) @ basis.conj().T if comm.rank == 0 else X
        matrix = level.H.from_dense(root, root, root.mine, dense).redistributed(tiling, tiling)
        return level.H.stored_like([(1.0, matrix)])

    def vectors(chosen: np.ndarray) -> np.ndarray:
        ends = tiling.starts[tiling.cuts[1:-1]]
        return comm.scatter(np.split(basis @ ritz.vectors(chosen), ends) if comm.rank == 0 else [])

    return WindowStates(comm.bcast(spectrum), delta, vectors)

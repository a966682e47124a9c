"""The last level's states, as energies that a Fermi level can fill."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parerg.linalg.eigen import eigh_small
from parerg.linalg.tiles.exchange import moved
from parerg.linalg.tiles.matrix import Tiles
from parerg.linalg.tiles.product import KEEP_ALL, combine, multiply, times_block
from parerg.methods.folded.sweep import Space
from parerg.methods.folded.window import Window
from parerg.parallel.comm import summed
from parerg.parallel.runtime import PETSc
from parerg.parallel.threads import lent_cores

RIM = 1e-4, 1e-3  # the core ends at the widest gap among G's eigenvalues in this range
EIGH_FLOPS = 14 / 3  # times the cube of the dimension


@dataclass(frozen=True)
class Spectrum:
    """The core's `energies`, with the states at each and their `occupation` by the last step.

    The rim, at the window's edges, is only made full or empty, which adds `rim_count` states.
    `weight` is the trace of G, and `error` bounds the energy lost by taking a band as flat.
    """

    energies: np.ndarray
    states: np.ndarray
    occupation: np.ndarray
    rim_energies: np.ndarray
    rim_count: float
    weight: float
    error: float = 0.0


@dataclass(frozen=True)
class Core:
    """A spectrum, with two collective functions.

    `delta(change, spread)` is the change in rho, stored like the level's H, for a change in the
    occupations and a multiple of G. `vectors(chosen)` gives this rank's rows of eigenvectors.
    """

    spectrum: Spectrum
    delta: Callable[[np.ndarray, float], np.ndarray]
    vectors: Callable[[np.ndarray], np.ndarray]


class Ritz:
    """Splits a small space, on one rank, given X and H in the basis where G is the ascending `g`.

    In the rim the sign of X is X / sqrt(1 - G), which needs no eigenvectors and so has no ghosts.
    """

    def __init__(self, g: np.ndarray, X: np.ndarray, H: np.ndarray, window: Window) -> None:
        self.g = g
        self.split = split = int(np.argmax(np.diff(np.log(np.clip(np.r_[0, g, 1], *RIM)))))
        size = np.sqrt(1 - g[:split])
        self.factor = np.append((1 - 1 / size) / 4, np.zeros(len(g) - split))
        self.X, x_rim = X, X.diagonal()[:split].real
        energies, self.V = eigh_small(np.array(H[split:, split:]))
        x = np.einsum("ij,ij->j", self.V.conj(), X[split:, split:] @ self.V).real
        # Near the rim, what the bases have discarded affects G much less than X.
        weight = np.minimum(g[split:] @ abs(self.V) ** 2, 1)
        x = np.where(weight < 0.5, np.sign(x) * np.sqrt(1 - weight), x)
        rim = window.energy(np.sign(x_rim) * size)
        rim_count = 2 * float(self.factor[:split] @ x_rim)
        self.spectrum = Spectrum(
            energies, np.ones(len(x)), (1 - x) / 2, rim, rim_count, float(g.sum())
        )
        PETSc.Log.logFlops((EIGH_FLOPS + 4) * len(x) ** 3)

    def delta(self, change: np.ndarray, spread: float) -> np.ndarray:
        """See `Core`. The result is dense, in the basis of G's eigenvectors."""
        delta = self.X * (self.factor[:, None] + self.factor)
        delta[self.split :, self.split :] += (self.V * change) @ self.V.conj().T
        delta[np.diag_indices(len(delta))] += spread * self.g
        return delta

    def vectors(self, chosen: np.ndarray) -> np.ndarray:
        """Eigenvectors in the same basis."""
        return np.pad(self.V[:, chosen], ((self.split, 0), (0, 0)))


def diagonalised(space: Space, window: Window) -> Core:
    """Gather the last, small level on rank 0 and diagonalise it."""
    tiling, comm = space.G.rows, space.G.comm
    root = replace(tiling, cuts=np.minimum(np.arange(comm.size + 1), 1) * len(tiling.sizes))
    X, G, A = (moved(matrix, root, root).dense() for matrix in (space.X, space.G, space.A))
    spectrum = None
    with lent_cores(comm, tiling.dim):
        if comm.rank == 0:
            g, basis = eigh_small(G)
            ritz = Ritz(g, basis.conj().T @ X @ basis, basis.conj().T @ A @ basis, window)
            spectrum = ritz.spectrum
            PETSc.Log.logFlops((EIGH_FLOPS + 12) * len(g) ** 3)

    def delta(change: np.ndarray, spread: float) -> np.ndarray:
        with lent_cores(comm, tiling.dim):
            dense = basis @ ritz.delta(change, spread) @ basis.conj().T if comm.rank == 0 else X
        tiles = moved(Tiles.from_dense(root, root, root.mine, dense), tiling, tiling)
        return _like(space.A, 1.0, tiles)

    def vectors(chosen: np.ndarray) -> np.ndarray:
        ends = tiling.starts[tiling.cuts[1:-1]]
        return comm.scatter(np.split(basis @ ritz.vectors(chosen), ends) if comm.rank == 0 else [])

    return Core(comm.bcast(spectrum), delta, vectors)


def flat(space: Space, window: Window, drop: float, unresolved: bool) -> Core | None:
    """The space as one degenerate level, with the energy that this may cost.

    G is then a multiple of the level's projector. There is no answer if G also holds other states,
    unless the window is so narrow that they are `unresolved`.
    """
    X, G, A, comm = space.X, space.G, space.A, space.G.comm
    square = multiply(G, G, drop, hermitian=True)
    traces = [G.trace(), G.dot(G), square.dot(G), square.dot(X), square.dot(A)]
    first, second, third, x, energy = summed(comm, np.array(traces))
    if second < 0.01:
        return None
    g, x, energy = third / second, x / second, energy / second
    others = abs(first - second / g)
    if others > 0.02 * np.sqrt(drop) + drop * first and not unresolved:
        return None
    shifted = multiply(G, A, KEEP_ALL, plus=[(-energy, G)])
    spread = multiply(shifted, G, drop * window.reach, hermitian=True).norms
    states = first / g
    error = np.sqrt(states * comm.allreduce(spread @ spread)) / (2 * g**2) + others * window.reach
    energies, sizes, occupation = np.array([[energy], [states], [(1 - x) / 2]])
    error = min(error, 2 * first * window.reach)
    spectrum = Spectrum(energies, sizes, occupation, np.zeros(0), 0.0, first, error)

    def vectors(chosen: np.ndarray) -> np.ndarray:
        noise = np.random.default_rng(comm.rank).standard_normal(
            (G.rows.height(G.span), len(chosen))
        )
        block = noise.astype(G.data.dtype)
        for _ in range(2):
            block = times_block(G, block)
            factor = np.linalg.cholesky(summed(comm, block.conj().T @ block))
            block = block @ np.linalg.inv(factor).conj().T
        return block

    return Core(spectrum, lambda change, spread: _like(A, change[0] / g + spread, G), vectors)


def _like(A: Tiles, factor: float, matrix: Tiles) -> np.ndarray:
    """The entries of a multiple of `matrix`, stored like A."""
    return combine([(0.0, A), (factor, matrix)], KEEP_ALL, mask=A).data

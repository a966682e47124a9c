"""A last level whose states all have one energy. It may be large, and is never gathered."""

import numpy as np

from parerg.linalg.blocks import KEEP_ALL
from parerg.methods.folded.last_level.states import WindowSpectrum, WindowStates
from parerg.methods.folded.projection.operators import ProjectedOperators
from parerg.parallel.comm import summed

EMPTY = 0.01  # a smaller Tr G G is not one state's
# Times sqrt(drop): the weight of other states that may be filled along with the band. It is a
# tenth of what an entry of rho may be off by.
STRAY_WEIGHT = 0.02


def flat_band(
    level: ProjectedOperators, half_width: float, drop: float, unresolved: bool
) -> WindowStates | None:
    """The level as m states at one energy E, for which G = g P with their projector P.

    Then g = Tr G^3 / Tr G^2, m = Tr G / g and E = Tr G^2 H / Tr G^2, and filling them adds a
    multiple of G to rho. If G also holds other states there is no answer, unless the window is so
    narrow that they are `unresolved`.
    """
    X, G, H, comm = level.X, level.G, level.H, level.G.comm
    GG = G.times(G, drop, hermitian=True)
    traces = [G.trace(), G.dot(G), GG.dot(G), GG.dot(X), GG.dot(H)]
    first, second, third, x, energy = summed(comm, np.array(traces))
    if second < EMPTY:
        return None
    g, x, energy = third / second, x / second, energy / second
    count, stray = first / g, abs(first - second / g)
    if stray > STRAY_WEIGHT * np.sqrt(drop) + drop * first and not unresolved:
        return None
    # The root of the sum of (e - E)^2 over the band. An even filling costs at most half the sum
    # of |e - E|, which Cauchy and Schwarz bound by sqrt(m) times that.
    shifted = G.times(H, KEEP_ALL, plus=[(-energy, G)])
    spread = shifted.times(G, drop * half_width, hermitian=True).norm() / g**2
    error = min(np.sqrt(count) * spread / 2 + stray * half_width, 2 * first * half_width)
    energies, degeneracy, occupation = np.array([[energy], [count], [(1 - x) / 2]])
    spectrum = WindowSpectrum(energies, degeneracy, occupation, first, error=error)

    def delta(change: np.ndarray, multiple: float) -> np.ndarray:
        return H.stored_like([(change[0] / g + multiple, G)])

    def vectors(chosen: np.ndarray) -> np.ndarray:
        """Any orthonormal vectors in G's range. The second pass removes the first one's noise."""
        shape = G.rows.height(G.span), len(chosen)
        block = np.random.default_rng(comm.rank).standard_normal(shape).astype(G.dtype)
        for _ in range(2):
            block = G.times_vectors(block)
            factor = np.linalg.cholesky(summed(comm, block.conj().T @ block))
            block = block @ np.linalg.inv(factor).conj().T
        return block

    return WindowStates(spectrum, delta, vectors)

"""The directions in one block that have weight in the window."""

import numpy as np
from scipy.linalg import eigh, qr

from parerg.methods.folded.error import Thresholds
from parerg.parallel.runtime import PETSc

SPARE = 6  # sampled directions that must turn out to be empty
# The number of directions is guessed from the block before. A wrong guess only costs time.
FIRST_GUESS, FORGETTING, MORE = 0.25, 0.9, 4


class Localised(Exception):
    """G has more weight on one site than the thresholds allow for."""


class BasisFinder:
    """Finds the large eigenvectors of G's diagonal blocks, guessing their number from the last."""

    def __init__(self, thresholds: Thresholds, spread: float) -> None:
        """One row of this level has about `spread` of its weight on any one site."""
        self.thresholds, self.spread, self.fraction = thresholds, spread, FIRST_GUESS
        self.peak, self._samples = 0.0, np.empty((0, 0))

    def __call__(self, G: np.ndarray, sites: float) -> tuple[np.ndarray, float]:
        """U, the eigenvectors of a block's own G that are kept, and the weight Tr G - Tr U* G U.

        The block stands for `sites` rows of H. Its smallest eigenvectors are left out while their
        sum is `discardable`, and none of them could show in an entry of rho.
        """
        size, thresholds = len(G), self.thresholds
        count, peak = int(self.fraction * size) + SPARE + MORE, G.diagonal().real.max(initial=0)
        self.peak = max(self.peak, peak)
        while True:
            weights, vectors = self._eigenpairs(G, count)
            # A direction that sits on a few sites may be the tail of a localised state next door.
            focus = abs(vectors).max(axis=0, initial=0) ** 2
            seen = (
                abs(weights) * focus * np.maximum(focus, peak) * self.spread**2 > thresholds.entry
            )
            small = (weights <= thresholds.keep) & ~seen
            if len(weights) == size or small.sum() >= SPARE:
                break
            count = count * 3 // 2
        real = np.where(small & (weights > thresholds.noise), weights, 0.0)
        small &= np.cumsum(real) <= thresholds.discardable(sites)
        self.fraction = max((~small).sum() / max(size, 1), FORGETTING * self.fraction)
        unseen = abs(np.trace(G).real - weights.sum())
        return vectors[:, ~small], float(np.maximum(weights[small], 0).sum() + unseen)

    def _eigenpairs(self, G: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Ascending Ritz pairs from `count` random samples of G's range, or all eigenpairs."""
        size = len(G)
        if 3 * count >= 2 * size:  # sampling would cost as much
            PETSc.Log.logFlops(4.0 * size**3)
            return eigh(G, driver="evd", check_finite=False) if size > 1 else np.linalg.eigh(G)
        if self._samples.shape[0] < size or self._samples.shape[1] < count:
            self._samples = np.random.default_rng(0).standard_normal((size + 16, count + 16))
        span = G @ self._samples[:size, :count]
        span = qr(span, mode="economic", overwrite_a=True, check_finite=False)[0]
        weights, vectors = np.linalg.eigh(span.conj().T @ (G @ span))
        PETSc.Log.logFlops(4.0 * size * count * (size + 2 * count))
        return weights, span @ vectors

"""The directions in one block that have weight in the window."""

import numpy as np
from scipy.linalg import eigh, qr

from parerg.methods.folded.accuracy import Accuracy
from parerg.parallel.runtime import PETSc

SPARE = 6  # sampled directions that must turn out to be empty
SHARE = 0.1  # of the ripple, for each site: the weight that a block may discard


class Localised(Exception):
    """G has more weight on one site than the thresholds allow for."""


class BasisFinder:
    """Finds the large eigenvectors of G's diagonal blocks, guessing their number from the last."""

    def __init__(self, accuracy: Accuracy, spread: float) -> None:
        """One row of this level has about `spread` of its weight on any one site."""
        self.accuracy, self.spread, self.fraction = accuracy, spread, 0.25
        self.peak, self._samples = 0.0, np.empty((0, 0))

    def __call__(self, G: np.ndarray, sites: float) -> tuple[np.ndarray, float]:
        """Orthonormal columns for a block that stands for `sites` rows, and the weight left out."""
        size, accuracy = len(G), self.accuracy
        count, peak = int(self.fraction * size) + SPARE + 4, G.diagonal().real.max(initial=0)
        self.peak = max(self.peak, peak)
        while True:
            weights, vectors = self._eigenpairs(G, count)
            # A direction that sits on a few sites may be the tail of a localised state next door.
            focus = abs(vectors).max(axis=0, initial=0) ** 2
            seen = abs(weights) * focus * np.maximum(focus, peak) * self.spread**2 > accuracy.entry
            small = (weights <= accuracy.keep) & ~seen
            if len(weights) == size or small.sum() >= SPARE:
                break
            count = count * 3 // 2
        real = np.where(small & (weights > accuracy.noise), weights, 0.0)
        small &= np.cumsum(real) <= SHARE * accuracy.ripple * sites
        self.fraction = max((~small).sum() / max(size, 1), 0.9 * self.fraction)
        unseen = abs(np.trace(G).real - weights.sum())
        return vectors[:, ~small], float(np.maximum(weights[small], 0).sum() + unseen)

    def _eigenpairs(self, G: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Ascending Ritz pairs from `count` random samples of G's range, or all eigenpairs."""
        size = len(G)
        if 3 * count >= 2 * size:
            PETSc.Log.logFlops(4.0 * size**3)
            return eigh(G, driver="evd", check_finite=False) if size > 1 else np.linalg.eigh(G)
        if self._samples.shape[0] < size or self._samples.shape[1] < count:
            self._samples = np.random.default_rng(0).standard_normal((size + 16, count + 16))
        span = G @ self._samples[:size, :count]
        span = qr(span, mode="economic", overwrite_a=True, check_finite=False)[0]
        weights, vectors = np.linalg.eigh(span.conj().T @ (G @ span))
        PETSc.Log.logFlops(4.0 * size * count * (size + 2 * count))
        return weights, span @ vectors

"""The Fermi operator expansion: functions of H as Chebyshev series of truncated matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parerg.errors import AccuracyError
from parerg.linalg.petsc.matrix import Matrix, weighted_sum
from parerg.methods.contract import Channel
from parerg.methods.paper.progress import Progress
from parerg.numerics.bounds import spectrum_ends

TERMS_AT_ONCE = 16  # from which adding them to the sum costs less than adding them up
HELD_ENTRIES = 2e6  # on a rank. Their sum copies them twice, which is some 70 MB.


def order_estimate(beta_s: float, digits: float) -> int:
    """p = (2/3) (d - 1) beta_s, for coefficients accurate to 10^-d.

    The estimate is for large beta_s. Below 4 it would leave too few terms.
    """
    return math.ceil(2 / 3 * (digits - 1) * min(max(beta_s, 4.0), 1e18))


def bounds(H: Matrix) -> tuple[float, float]:
    """The centre and the half width of an interval that holds H's spectrum."""
    low, high = spectrum_ends(H.to_rows())[1]
    return (low + high) / 2, (high - low) / 2


def neighbourhood(channel: Channel, hops: int) -> Matrix:
    """1 for the pairs at most `hops` apart on the graph of H and S: |i - j| <= c on a chain."""
    step = _indicator(Matrix.from_rows(channel.H))
    if channel.S is not None:
        step += _indicator(Matrix.from_rows(channel.S))
    step, reach = step.shifted(1.0), Matrix.identity(step.shape[0], step.comm)
    for _ in range(hops):
        reach, before = _indicator((step @ reach).pruned(0.0)), reach
        if reach.norm() == before.norm():
            break
    return reach


def _indicator(A: Matrix) -> Matrix:
    return A.with_local((A.local != 0).astype(float))


@dataclass(frozen=True)
class Expansion:
    """T_0(H_s) to T_order(H_s), each without its small entries and those outside `mask`."""

    H_s: Matrix
    order: int
    drop: float
    mask: Matrix | None = None

    def moments(self, A: Matrix, progress: Progress) -> np.ndarray:
        """Tr T_k and Tr(T_k A), a row for each k. They give the traces of any series."""
        moments = progress.once("moments so far", lambda: np.zeros((self.order + 1, 2)))
        for k, T in self._terms("moments", progress):
            moments[k] = T.trace(), T.dot(A)
        return progress.kept.pop("moments so far")

    def series(self, coefficients: np.ndarray, task: str, progress: Progress) -> Matrix:
        """The sum of a_k T_k. A few sparse terms are held, and added in one pass."""
        kept = progress.kept
        for k, T in self._terms(task, progress):
            kept[f"held T_{k}"] = T
            recent = range(max(k + 1 - TERMS_AT_ONCE, 0), k + 1)
            held = [j for j in recent if f"held T_{j}" in kept]
            large = len(held) * T.entries_stored() > HELD_ENTRIES * T.comm.size
            if T.dense or large or len(held) == TERMS_AT_ONCE or k == self.order:
                terms = [(coefficients[j], kept.pop(f"held T_{j}")) for j in held]
                terms += [(1.0, kept.pop("sum"))] if "sum" in kept else []
                kept["sum"] = weighted_sum(terms)
        return kept.pop("sum")

    def _terms(self, task: str, progress: Progress) -> Iterator[tuple[int, Matrix]]:
        """T_k = 2 H_s T_(k-1) - T_(k-2), from where `progress` stands."""
        kept, n, twice = progress.kept, self.H_s.shape[0], self.H_s * 2.0
        for k in range(kept.get("k", -1) + 1, self.order + 1):
            if k < 2:
                T = self.H_s if k else Matrix.identity(n, self.H_s.comm)
            else:
                T = twice.times_minus(kept["T"], kept["T before"])
            T = (T if self.mask is None else T.masked(self.mask)).pruned(self.drop)
            if not T.norm() <= 2 * math.sqrt(n):  # no eigenvalue of the true T_k exceeds 1
                raise AccuracyError(
                    f"the Chebyshev recursion diverges at order {k}: it is truncated too hard; "
                    "use a smaller cut or a larger radius"
                )
            yield k, T
            kept.update({"k": k, "T": T, "T before": kept.get("T")})
            progress.tick(task, k / self.order)
        del kept["k"], kept["T"], kept["T before"]

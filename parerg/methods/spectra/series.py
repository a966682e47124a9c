"""The density of states of one Hamiltonian from Chebyshev moments: the kernel polynomial method.

Let Y be S^-1 H, with the bounds of its spectrum mapped to -1 and 1. An observable A has the moments

    sum_n (v_n* A v_n) T_k(y_n) = Tr A T_k(Y) S^-1,

and A = S gives those of the total. They are the mean of x* A T_k(Y) x over random vectors x of
covariance S^-1 (Weisse, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78, 275, 2006).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from parerg.errors import AccuracyError, InputError
from parerg.greens.factor import Factor
from parerg.linalg.chebyshev.recurrence import doubled_moments, random_signs, recurrence
from parerg.linalg.dots import column_dots
from parerg.linalg.patterns import diagonal, product
from parerg.linalg.rows import Rows
from parerg.numerics.bounds import LONG_RUN, RISK, ROUNDING, gershgorin
from parerg.numerics.gaussians import from_moments, gaussian, series_order
from parerg.numerics.lanczos import tridiagonals
from parerg.parallel.comm import joined, summed

PANEL = 32  # vectors that go through the recurrence together
STEPS_PER_TICK = 8
HIGHEST_ORDER = 2**19  # The moments of a panel then take 130 MB for each curve.
# Lanczos' run ends once the bounds are this much wider than the Ritz values, since the cost of the
# series is in proportion to their width.
LOOSE = 1.04
SINGLE = float(np.finfo(np.float32).eps)

Tick = Callable[[float], None]  # hears the fraction of a panel's steps that is done


@dataclass(frozen=True)
class Curves:
    """Densities of states, with the energies along the last axis, and a bound on what cutting the
    series and rounding have changed in each."""

    values: np.ndarray
    bias: np.ndarray


class Series:
    """The density of states of H and S as a Chebyshev series. All is collective.

    `inverse` is the factor of S. A state becomes a Gaussian of this `width`, which is right to
    `tolerance` times its height. The series has the `order`, on the `bounds` of the spectrum.
    """

    def __init__(
        self, H: Rows, S: Rows | None, inverse: Factor | None, width: float, tolerance: float
    ) -> None:
        self._H, self._inverse, self.comm = H, inverse, H.comm
        self._width, self._tolerance = width, tolerance
        self._times_S = product(S, tuned=True) if S else None
        self._times_H = product(H, tuned=True)
        self._dtype = np.result_type(float, *(A.local.dtype for A in (H, S) if A))
        low, high = self._spectrum()
        centre, self.radius = (low + high) / 2, max((high - low) / 2, width)
        self.bounds = centre - self.radius, centre + self.radius
        self.order = series_order(self.radius, width, tolerance)
        self._steps = None if S else recurrence(H, self.bounds)
        # Single precision is twice as fast, and moves a state by about this share of its width.
        shift = SINGLE * self.radius / width
        self._shift = shift if not S and shift <= 3 * tolerance else 0.0

    def sampled(
        self, observables: Sequence[Rows], seed: int, energies: np.ndarray, tick: Tick
    ) -> Curves:
        """Return the estimates from a panel of random vectors.

        The values have the shape (1 + observables, `PANEL`, energies), with the total first.
        """
        X = random_signs(self._H.start, self._H.local.shape[0], 2 * PANEL, seed)
        if self._dtype.kind == "c":  # Random phases have half the variance of random signs.
            X = (X[:, :PANEL] + 1j * X[:, PANEL:]) / np.sqrt(2)
        else:
            X = X[:, :PANEL].astype(np.float32 if self._shift else float)
        X = self._inverse.whiten(X) if self._inverse else X
        moments = self._moments(X, [self._times(A, X) for A in observables], tick)
        return self._curves(moments, moments.mean(axis=1), energies)

    def exact(
        self,
        observables: Sequence[Rows],
        orbitals: np.ndarray,
        part: slice,
        energies: np.ndarray,
        tick: Tick,
    ) -> Curves:
        """Return what `orbitals[part]` add to each observable's density, without random vectors.

        Each entry of the observables must lie in a row or a column of the `orbitals`. One that lies
        only in such a column counts twice, since it stands for its conjugate too.
        """
        own = self._H.start + np.arange(self._H.local.shape[0])
        units = (own[:, None] == orbitals[part]).astype(self._dtype)
        counted = np.where(np.isin(own, orbitals), 1, 2).astype(np.int8)[:, None]
        left = [counted * self._times(A, units) for A in observables]
        X = self._inverse.solve(units) if self._inverse else units
        moments = self._moments(X, left, tick)[1:].sum(axis=1)
        return self._curves(moments, moments, energies)

    def _times(self, A: Rows, X: np.ndarray) -> np.ndarray:
        """Return A X in the recurrence's precision. Real states see only the real part of A."""
        if self._dtype.kind == "f":
            A = A.with_values(np.ascontiguousarray(A.local.data.real))
        single = np.complex64 if self._dtype.kind == "c" else np.float32
        return product(A, tuned=True)(X).astype(single if self._shift else self._dtype, copy=False)

    def _curves(self, moments: np.ndarray, mean: np.ndarray, energies: np.ndarray) -> Curves:
        """The moments beyond the order are taken to be no larger than the last quarter of them."""
        values = from_moments(moments, self.bounds, energies, self._width)
        height = gaussian(np.zeros(1), self._width)
        tail = self._tolerance * height * abs(mean[:, -(self.order // 4) :]).max(axis=1)
        wider = from_moments(mean, self.bounds, energies, 2 * self._width)
        return Curves(values, tail[:, None] + self._shift * abs(wider))

    def _moments(self, X: np.ndarray, left: list[np.ndarray], tick: Tick) -> np.ndarray:
        """Return x* S T_k x, and then l* T_k x for each of `left`, for all columns x of X.

        The first takes only half the steps.
        """
        if self.order > HIGHEST_ORDER:
            raise InputError(
                f"a broadening of {self._width:g} in a spectrum of width {2 * self.radius:.3g} "
                f"needs {self.order:,} Chebyshev moments, and the limit is {HIGHEST_ORDER:,}: use "
                "method poles or auto"
            )
        steps = self.order if left else (self.order + 1) // 2
        if self._steps:
            products = self._steps.products(X, steps, left, single=bool(self._shift))
        else:
            products = self._products_with_overlap(X, steps, left)
        dots = np.empty((2 + len(left), X.shape[1], steps + 1))
        for k, own in enumerate(products):
            dots[..., k] = own
            if k % STEPS_PER_TICK == 0:
                tick(k / steps)
        squares, mixed, *others = summed(self.comm, dots)
        # |T_k| is at most 1 inside the bounds, and grows exponentially outside them.
        if not (squares <= 1.01 * squares[:, :1]).all():
            raise AccuracyError("the Chebyshev series has diverged: use method poles or dense")
        return np.stack([doubled_moments(squares, mixed)[:, : self.order + 1], *others])

    def _products_with_overlap(
        self, X: np.ndarray, steps: int, left: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Yield what `Recurrence.products` does, with S between each two terms.

        The recurrence runs on S T_k X, so that a step takes one product and one solve.
        """
        assert self._inverse and self._times_S
        before = SX = self._times_S(X)
        for k in range(steps + 1):
            if k:
                after = (self._times_H(X) - np.mean(self.bounds) * SX) / self.radius
                before, SX = SX, after if k == 1 else 2 * after - before
                X = self._inverse.solve(SX)
            yield column_dots(X, [SX, before, *left])

    def _spectrum(self) -> tuple[float, float]:
        """Return an interval around the spectrum, from Lanczos' run and Gershgorin's discs.

        `numerics.bounds.spectrum_ends` derives the margin, and does the same for a real H alone.
        """
        H, inverse = self._H, self._inverse
        floor, ceiling = (-np.inf, np.inf) if inverse else gershgorin(H)
        uniform = np.random.Generator(np.random.PCG64(0).advance(H.start))
        v, operators = ndtri(uniform.random((H.local.shape[0], 1))).astype(self._dtype), []
        if inverse and self._times_S:
            v, operators = inverse.whiten(v), [self._times_S, inverse.solve]
        for alphas, betas, last in tridiagonals(self.comm, self._times_H, v, LONG_RUN, *operators):
            if last or len(alphas) % 10 == 0:
                ritz = linalg.eigvalsh_tridiagonal(alphas, betas) if betas else alphas
                low, high = self.comm.bcast((float(ritz[0]), float(ritz[-1])))
                pad = ROUNDING * max(abs(low), abs(high))
                if ceiling - floor <= LOOSE * (high - low):
                    return floor - pad, ceiling + pad
        margin = (np.log(1.648 * np.sqrt(H.n) / RISK) / (2 * LONG_RUN - 1)) ** 2
        reach = margin / (1 - 2 * margin) * (high - low)
        return max(low - reach, floor) - pad, min(high + reach, ceiling) + pad


def orbitals_of(A: Rows, most: int) -> np.ndarray | None:
    """Return at most so many orbitals whose rows and columns hold all of A, if there are such.

    They are those of its diagonal, as for Mulliken's projections, or else all with an entry.
    A may have blocks for other cells side by side. Collective.
    """
    row, column, value = A.entries()
    row, column = row[value != 0], column[value != 0] % A.n
    for own in (A.start + np.flatnonzero(diagonal(A)), np.unique(row)):
        if A.comm.allreduce(len(own)) <= most:
            chosen = joined(A.comm, own)
            if all(A.comm.allgather((np.isin(row, chosen) | np.isin(column, chosen)).all())):
                return chosen
    return None

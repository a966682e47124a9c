"""Removes an overlap: H becomes Z* H Z with Z = S^(-1/2), and rho comes back as Z rho Z*."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.exchange import adjoint
from parerg.linalg.tiles.matrix import Tiles, Tiling
from parerg.linalg.tiles.product import KEEP_ALL, combine, hermitian_part, multiply
from parerg.methods.folded.accuracy import Accuracy
from parerg.numerics.bounds import LONG_RUN, spectrum_ends
from parerg.numerics.inverse_sqrt import Iterate, inverse_sqrt
from parerg.numerics.overlap import refusal
from parerg.parallel.runtime import MPI

MARGIN = 0.02  # the overlap's thresholds are this much finer than the levels'


@dataclass(frozen=True)
class Root:
    """Z, and the root mean square of the eigenvalues of Z* S Z - 1."""

    Z: Tiles
    defect: float


@dataclass(frozen=True)
class _Algebra:
    """Tile matrices for `inverse_sqrt`."""

    drop: float

    def product(self, a: Tiles, b: Tiles) -> Tiles:
        return multiply(a, b, self.drop)

    def combine(self, terms: Sequence[tuple[float, Tiles]], shift: float = 0.0) -> Tiles:
        first = terms[0][1]
        return combine(
            [*terms, (shift, Tiles.identity(first.rows, first.span, first.data.dtype))], 0.0
        )

    def norm(self, a: Tiles) -> float:
        return float(np.sqrt(a.comm.allreduce(a.norms @ a.norms)))


def inverse_root(
    S: Rows | None,
    H: Rows,
    accuracy: Accuracy,
    on_step: Callable[[Iterate[Tiles]], None],
    begun: Root | Iterate[Tiles] | None,
) -> Root:
    """S^(-1/2) by the Newton-Schulz iteration, in H's scalar type. No S stands for the identity."""
    if isinstance(begun, Root):
        return begun
    filled = H.comm.allreduce(H.local.nnz) / H.n
    size = 16 if filled < 16 else 64
    tiling = begun.A.rows if begun else Tiling.regular(H.local.shape[0], size, H.comm)
    if S is None:
        return Root(Tiles.identity(tiling, tiling.mine, H.local.dtype), 0.0)
    (lowest, _), (_, highest) = spectrum_ends(S, runs=(LONG_RUN,))
    if lowest <= 1e-14 * highest:
        raise refusal(lowest, highest, accuracy.tol)
    overlap = Tiles.from_csr(tiling, tiling, tiling.mine, S.local.astype(H.local.dtype))
    algebra = _Algebra(MARGIN * accuracy.drop * np.sqrt(lowest / highest))
    Z, residual = inverse_sqrt(algebra, overlap, lowest, highest, on_step, begun)
    if not np.isfinite(residual):
        raise refusal(-np.inf, highest, accuracy.tol)
    for last in (False, True):
        unit = algebra.product(adjoint(Z), algebra.product(overlap, Z))
        defect = algebra.norm(algebra.combine([(1.0, unit)], -1.0)) / np.sqrt(H.n)
        if last or defect <= 0.1 * accuracy.ripple:
            break
        Z = algebra.product(Z, algebra.combine([(-0.5, unit)], 1.5))
    if not defect <= 0.3 * accuracy.tol:
        # Lanczos converges slowly to S's lowest eigenvalue, and fast to the highest of its inverse.
        inverse = Rows(multiply(Z, adjoint(Z), algebra.drop).to_csr(0.0), H.cuts, H.comm)
        raise refusal(1 / spectrum_ends(inverse)[0][1], highest, accuracy.tol)
    return Root(Z, defect)


class Orthonormaliser:
    """Changes basis for an H that is stored on all the wanted entries of rho."""

    def __init__(self, root: Root, H: Rows, drop: float, energy_density: bool) -> None:
        self.root, self.Z, self.H = root, root.Z, H
        self.energy_density, self.drop = energy_density, MARGIN * drop
        self.weighted: Tiles | None = None

    def _tiles(self, matrix: Rows) -> Tiles:
        return Tiles.from_csr(self.Z.rows, self.Z.rows, self.Z.span, matrix.local)

    def _rows(self, matrix: Tiles, drop: float) -> Rows:
        return Rows(matrix.to_csr(drop), self.H.cuts, self.H.comm)

    def hamiltonian(self) -> Rows:
        """Z* H Z, stored on the entries of the orthonormal rho that the wanted ones depend on."""
        Z, H, drop = self.Z, self.H, self.drop
        size = H.comm.allreduce(float(abs(H.local.data).max(initial=0)), op=MPI.MAX) or 1.0
        left = adjoint(Z)
        half = multiply(self._tiles(H), Z, drop * size)
        inner = hermitian_part(multiply(left, half, drop * size, hermitian=True), drop * size)
        # Unequal values, so that no entry cancels.
        values = np.random.default_rng(H.start).uniform(1, 2, H.local.nnz).astype(H.local.dtype)
        spread = multiply(self._tiles(H.with_values(values)), Z, drop)
        reach = multiply(left, spread, drop)
        if self.energy_density:
            self.weighted = multiply(Z, inner, drop * size)
            reach = multiply(
                adjoint(self.weighted), spread, drop, factor=1 / size, plus=[(0.7, reach)]
            )
        result = self._rows(inner, drop * size)
        wanted = [result, self._rows(hermitian_part(reach, drop), 10 * drop), patterns.identity(H)]
        pattern = patterns.union(wanted)
        return patterns.stored_on(result, pattern)

    def density(self, rho: Rows) -> tuple[Rows, Rows | None]:
        """rho and the energy-weighted rho on the wanted entries."""
        half, mask = multiply(self._tiles(rho), adjoint(self.Z), self.drop), self._tiles(self.H)

        def finished(left: Tiles) -> Rows:
            whole = hermitian_part(multiply(left, half, KEEP_ALL, mask=mask), KEEP_ALL)
            return self.H.with_values(whole.entries(self.H.local))

        return finished(self.Z), finished(self.weighted) if self.weighted else None

"""Removes an overlap: H becomes Z* H Z with Z = S^(-1/2), and rho comes back as Z rho Z*."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling, combine
from parerg.linalg.rows import Rows
from parerg.methods.folded.error import Thresholds
from parerg.numerics.bounds import LONG_RUN, spectrum_ends
from parerg.numerics.inverse_sqrt import Iterate, inverse_sqrt
from parerg.numerics.overlap import refusal
from parerg.parallel.runtime import MPI

MARGIN = 0.02  # of the levels' drop threshold, since Z is the result of some tens of products
SHORT_ROW_TILE, LONG_ROW_TILE = 16, 64  # the first for rows of H that are shorter than itself
SINGULAR = 1e-14  # the ratio of S's extreme eigenvalues at which the smallest is rounding
GOOD_DEFECT = 0.1  # of the ripple: a smaller defect is not worth another step
LARGEST_DEFECT = 0.3  # of tol: it costs twice its share of the error that is allowed
NEEDED = 10  # times the drop threshold: an entry of rho with less influence is not computed


@dataclass(frozen=True)
class InverseRoot:
    """Z, and as its `defect` the root mean square of the eigenvalues of Z* S Z - 1."""

    Z: BlockMatrix
    defect: float


@dataclass(frozen=True)
class _Algebra:
    """Block matrices for `inverse_sqrt`."""

    drop: float

    def product(self, a: BlockMatrix, b: BlockMatrix) -> BlockMatrix:
        return a.times(b, self.drop)

    def combine(self, terms: Sequence[tuple[float, BlockMatrix]], shift: float = 0) -> BlockMatrix:
        return combine([*terms, (shift, terms[0][1].unit())], 0.0)

    def norm(self, a: BlockMatrix) -> float:
        return a.norm()


def inverse_root(
    matrices: type[BlockMatrix],
    S: Rows | None,
    H: Rows,
    thresholds: Thresholds,
    on_step: Callable[[Iterate[BlockMatrix]], None],
    begun: InverseRoot | Iterate[BlockMatrix] | None,
) -> InverseRoot:
    """S^(-1/2) by the Newton-Schulz iteration, in H's scalar type. No S stands for the identity.

    If dropping has left a defect, one step Z <- Z (3 - Z* S Z) / 2 with the true S follows.
    """
    if isinstance(begun, InverseRoot):
        return begun
    short = H.comm.allreduce(H.local.nnz) / H.n < SHORT_ROW_TILE
    size = SHORT_ROW_TILE if short else LONG_ROW_TILE
    tiling = begun.A.rows if begun else Tiling.regular(H.local.shape[0], size, H.comm)
    if S is None:
        return InverseRoot(matrices.identity(tiling, tiling.mine, H.local.dtype), 0.0)
    (lowest, _), (_, highest) = spectrum_ends(S, runs=(LONG_RUN,))
    if lowest <= SINGULAR * highest:
        raise refusal(lowest, highest, thresholds.tol)
    overlap = matrices.from_csr(tiling, tiling, tiling.mine, S.local.astype(H.local.dtype))
    algebra = _Algebra(MARGIN * thresholds.drop * np.sqrt(lowest / highest))
    Z, residual = inverse_sqrt(algebra, overlap, lowest, highest, on_step, begun)
    if not np.isfinite(residual):
        raise refusal(-np.inf, highest, thresholds.tol)
    for last in (False, True):
        unit = algebra.product(Z.adjoint(), algebra.product(overlap, Z))
        defect = algebra.combine([(1.0, unit)], -1.0).norm() / np.sqrt(H.n)
        if last or defect <= GOOD_DEFECT * thresholds.ripple:
            break
        Z = algebra.product(Z, algebra.combine([(-0.5, unit)], 1.5))
    if not defect <= LARGEST_DEFECT * thresholds.tol:
        # Lanczos converges slowly to S's lowest eigenvalue, and fast to the highest of its inverse.
        inverse = Rows(algebra.product(Z, Z.adjoint()).to_csr(0.0), H.cuts, H.comm)
        raise refusal(1 / spectrum_ends(inverse)[0][1], highest, thresholds.tol)
    return InverseRoot(Z, defect)


class LoewdinBasis:
    """The change of basis, for an H that is stored on all the wanted entries of rho."""

    def __init__(self, root: InverseRoot, H: Rows, drop: float, energy_density: bool) -> None:
        self.root, self.Z, self.H = root, root.Z, H
        self.energy_density, self.drop = energy_density, MARGIN * drop
        self.ZH: BlockMatrix | None = None  # Z times the orthonormal H, for the energy density

    def _blocks(self, matrix: Rows) -> BlockMatrix:
        return self.Z.from_csr(self.Z.rows, self.Z.rows, self.Z.span, matrix.local)

    def _rows(self, matrix: BlockMatrix, drop: float) -> Rows:
        return Rows(matrix.to_csr(drop), self.H.cuts, self.H.comm)

    def hamiltonian(self) -> Rows:
        """Z* H Z, stored on the entries of the orthonormal rho that the wanted ones depend on.

        Those are the entries of Z* W Z, where W has random values on the wanted pattern. The
        values and the factors are unequal, so that no entry cancels.
        """
        Z, H, drop = self.Z, self.H, self.drop
        size = H.comm.allreduce(float(abs(H.local.data).max(initial=0)), op=MPI.MAX) or 1.0
        left, small = Z.adjoint(), drop * size
        half = self._blocks(H).times(Z, small)
        orthonormal = left.times(half, small, hermitian=True).hermitian_part(small)
        values = np.random.default_rng(H.start).uniform(1, 2, H.local.nnz).astype(H.local.dtype)
        WZ = self._blocks(H.with_values(values)).times(Z, drop)
        needed = left.times(WZ, drop)
        if self.energy_density:
            self.ZH = Z.times(orthonormal, small)
            needed = self.ZH.adjoint().times(WZ, drop, factor=1 / size, plus=[(0.7, needed)])
        result = self._rows(orthonormal, small)
        wanted = self._rows(needed.hermitian_part(drop), NEEDED * drop)
        return patterns.stored_on(result, patterns.union([result, wanted, patterns.identity(H)]))

    def density(self, rho: Rows) -> tuple[Rows, Rows | None]:
        """Z rho Z*, and Z H rho Z* if it was asked for, on the wanted entries."""
        half, mask = self._blocks(rho).times(self.Z.adjoint(), self.drop), self._blocks(self.H)

        def finished(left: BlockMatrix) -> Rows:
            whole = left.times(half, KEEP_ALL, mask=mask).hermitian_part(KEEP_ALL)
            return self.H.with_values(whole.entries(self.H.local))

        return finished(self.Z), finished(self.ZH) if self.ZH else None

"""Removes an overlap: H becomes Z* H Z with Z = S^(-1/2), and rho comes back as Z rho Z*."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.blocks import KEEP_ALL, BlockMatrix, Tiling, combine
from parerg.linalg.chebyshev.recurrence import random_signs
from parerg.linalg.graph.clumps import LONG_ROW, clump_tiling
from parerg.linalg.rows import Rows
from parerg.methods.folded.error import LOOSE, Thresholds
from parerg.numerics.bounds import LONG_RUN, spectrum_ends
from parerg.numerics.inverse_sqrt import Iterate, inverse_sqrt
from parerg.numerics.overlap import refusal
from parerg.parallel.runtime import MPI

MARGIN = 0.02  # of the levels' drop threshold, since Z is the result of some tens of products
SHORT_ROW_TILE, LONG_ROW_TILE = 16, 64
SINGULAR = 1e-14  # the ratio of S's extreme eigenvalues at which the smallest is rounding
GOOD_DEFECT = 0.1  # of the ripple: a smaller defect is not worth another step
LARGEST_DEFECT = 0.3  # of tol: it costs twice its share of the error that is allowed
NEEDED = 10  # times the drop threshold: an entry of rho with less influence is not computed

# With relaxed thresholds. A step with the true S squares the defect, whatever has caused it, so the
# iteration need only come near.
ROUGH = 3e-3  # its defect. Over the condition number of S, this is also its drop threshold
POLISHES = 4  # steps with the true S, at most
POLISH_MARGIN = 0.4  # of the levels' drop threshold in the first such step, and again in each next
RELAXED_DEFECT = 0.6  # of the tolerance: at half filling it costs a third of the allowed error
TEST_VECTORS = 8  # random ones, which measure the defect of a large matrix within a few percent
RELAXED_NEEDED = 0.02  # times sqrt(tol): a tenth of what an entry may be off by, were |rho| even 1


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

    If dropping has left a defect, steps Z <- Z (3 - Z* S Z) / 2 with the true S follow.
    """
    if isinstance(begun, InverseRoot):
        return begun
    tiling = begun.A.rows if begun else _tiling(H, S, thresholds)
    if S is None:
        return InverseRoot(matrices.identity(tiling, tiling.mine, H.local.dtype), 0.0)
    (lowest, _), (_, highest) = spectrum_ends(S, runs=(LONG_RUN,))
    if lowest <= SINGULAR * highest:
        raise refusal(lowest, highest, thresholds.tol)
    overlap = matrices.from_csr(tiling, tiling, tiling.mine, S.local.astype(H.local.dtype))
    if thresholds.slack:
        rough = _Algebra(ROUGH * lowest / highest)
        Z, residual = inverse_sqrt(rough, overlap, lowest, highest, on_step, begun, ROUGH)
        drop = thresholds.drop * min(np.sqrt(lowest) * 2, 1)  # Z magnifies an error of S Z.
        for _ in range(POLISHES if np.isfinite(residual) else 0):
            drop *= POLISH_MARGIN
            Z = _improved(Z, _unit(Z, overlap, drop), drop)
            if (defect := _sampled_defect(Z, overlap)) <= RELAXED_DEFECT * thresholds.slack:
                return InverseRoot(Z, defect)
        # Only the finer thresholds can tell whether S itself is at fault.
        return inverse_root(matrices, S, H, replace(thresholds, slack=0.0), on_step, None)
    algebra = _Algebra(MARGIN * thresholds.drop * np.sqrt(lowest / highest))
    Z, residual = inverse_sqrt(algebra, overlap, lowest, highest, on_step, begun)
    if not np.isfinite(residual):
        raise refusal(-np.inf, highest, thresholds.tol)
    for last in (False, True):
        unit = _unit(Z, overlap, algebra.drop)
        defect = algebra.combine([(1.0, unit)], -1.0).norm() / np.sqrt(H.n)
        if last or defect <= GOOD_DEFECT * thresholds.ripple:
            break
        Z = _improved(Z, unit, algebra.drop)
    if not defect <= LARGEST_DEFECT * thresholds.tol:
        # Lanczos converges slowly to S's lowest eigenvalue, and fast to the highest of its inverse.
        inverse = Rows(algebra.product(Z, Z.adjoint()).to_csr(0.0), H.cuts, H.comm)
        raise refusal(1 / spectrum_ends(inverse)[0][1], highest, thresholds.tol)
    return InverseRoot(Z, defect)


def bonding(H: Rows, S: Rows | None) -> Rows:
    """Return the matrix that shows best which orbitals belong together. Collective.

    That is an overlap with long rows, which unlike H does not depend on the zero of energy.
    """
    if S is None:
        return H
    of_H, of_S = (H.comm.allreduce(np.count_nonzero(A.local.data)) for A in (H, S))
    return S if of_S >= max(LONG_ROW * H.n, of_H / 2) else H


def _tiling(H: Rows, S: Rows | None, thresholds: Thresholds) -> Tiling:
    """Return Z's tiles: clumps where rough thresholds leave most pairs of them negligible."""
    short = H.comm.allreduce(H.local.nnz) / H.n < LONG_ROW
    if thresholds.slack >= LOOSE and not short:
        return clump_tiling(bonding(H, S))
    return Tiling.regular(H.local.shape[0], SHORT_ROW_TILE if short else LONG_ROW_TILE, H.comm)


def _unit(Z: BlockMatrix, S: BlockMatrix, drop: float) -> BlockMatrix:
    """Return Z* S Z."""
    return Z.adjoint().times(S.times(Z, drop), drop, hermitian=True)


def _improved(Z: BlockMatrix, unit: BlockMatrix, drop: float) -> BlockMatrix:
    """Return Z (3 - `unit`) / 2, where `unit` is Z* S Z."""
    return Z.times(combine([(-0.5, unit), (1.5, unit.unit())], 0.0), drop)


def _sampled_defect(Z: BlockMatrix, S: BlockMatrix) -> float:
    """Return the defect of `InverseRoot`, from random vectors, whose products drop nothing."""
    rows = Z.rows.extent(Z.span)
    V = random_signs(rows.start, rows.stop - rows.start, TEST_VECTORS, 0).astype(Z.dtype)
    error = Z.adjoint().times_vectors(S.times_vectors(Z.times_vectors(V))) - V
    return float(np.sqrt(Z.comm.allreduce(np.vdot(error, error).real) / TEST_VECTORS / Z.rows.dim))


class LoewdinBasis:
    """The change of basis, for an H that is stored on all the wanted entries of rho."""

    def __init__(
        self, root: InverseRoot, H: Rows, thresholds: Thresholds, energy_density: bool
    ) -> None:
        self.root, self.Z, self.H = root, root.Z, H
        self.energy_density, self.drop = energy_density, MARGIN * thresholds.drop
        self.needed, self.last_drop = NEEDED * self.drop, KEEP_ALL
        if thresholds.slack:
            self.drop = self.last_drop = thresholds.drop
            self.needed = RELAXED_NEEDED * thresholds.slack / np.sqrt(thresholds.tol)
        self._size = H.comm.allreduce(float(abs(H.local.data).max(initial=0)), op=MPI.MAX) or 1.0
        self.ZH: BlockMatrix | None = None  # Z times the orthonormal H, for the energy density

    def _blocks(self, matrix: Rows) -> BlockMatrix:
        return self.Z.from_csr(self.Z.rows, self.Z.rows, self.Z.span, matrix.local)

    def _rows(self, matrix: BlockMatrix, drop: float) -> Rows:
        return Rows(matrix.to_csr(drop), self.H.cuts, self.H.comm)

    def hamiltonian(self) -> Rows:
        """Return Z* H Z, stored also on the wanted entries."""
        Z, H, small = self.Z, self.H, self.drop * self._size
        half = self._blocks(H).times(Z, small)
        orthonormal = Z.adjoint().times(half, small, hermitian=True).hermitian_part(small)
        if self.energy_density:
            self.ZH = Z.times(orthonormal, small)
        result = self._rows(orthonormal, small)
        return patterns.stored_on(result, patterns.union([result, H]))

    def needed_entries(self) -> Rows:
        """Return the entries of the orthonormal rho that the wanted ones depend on.

        Those are the entries of Z* W Z, where W has random values on the wanted pattern. The
        values and the factors are unequal, so that no entry cancels.
        """
        H, drop = self.H, self.needed / NEEDED
        values = np.random.default_rng(H.start).uniform(1, 2, H.local.nnz).astype(H.local.dtype)
        WZ = self._blocks(H.with_values(values)).times(self.Z, drop)
        needed = self.Z.adjoint().times(WZ, drop)
        if self.ZH is not None:
            needed = self.ZH.adjoint().times(WZ, drop, factor=1 / self._size, plus=[(0.7, needed)])
        return self._rows(needed.hermitian_part(drop), self.needed)

    def density(self, rho: Rows) -> tuple[Rows, Rows | None]:
        """Z rho Z*, and Z H rho Z* if it was asked for, on the wanted entries."""
        half, mask = self._blocks(rho).times(self.Z.adjoint(), self.drop), self._blocks(self.H)

        def finished(left: BlockMatrix) -> Rows:
            whole = left.times(half, self.last_drop, mask=mask).hermitian_part(KEEP_ALL)
            return self.H.with_values(whole.entries(self.H.local))

        return finished(self.Z), finished(self.ZH) if self.ZH else None

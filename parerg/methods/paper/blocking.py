"""One blocking: an orthonormal basis of chosen columns, and the Hamiltonian in it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from parerg.errors import AccuracyError, InputError
from parerg.linalg.petsc.matrix import Dropping, Matrix
from parerg.methods.paper.direct import schur_complement
from parerg.methods.paper.hotelling import hotelling
from parerg.methods.paper.progress import Progress
from parerg.numerics.bounds import gershgorin
from parerg.numerics.inverse_sqrt import inverse_sqrt

# In units of 1 / beta: how near a level of Q H Q may come to the energy at which the self-energy
# is taken, and the distances from mu at which that energy is tried.
RESOLUTION = 1e-3
DETUNINGS = (0.0, 0.1, -0.17, 0.29)

Tick = Callable[[float], None]


def orthonormalise(C: Matrix, cut: float, drop: float, progress: Progress) -> Matrix:
    """U = C S^(-1/2), with S = C* C, for columns whose pivots reach down to `cut`.

    cond(S) exceeds 1 / cut^2, and U* U - 1 is that much larger than the rounding in S. Repeating
    the step on U, whose overlap is then near 1, removes the error and keeps the span.
    """
    progress.tick("S^(-1/2)")
    U, fine = C, min(1e-5 * cut**2, drop / 100)
    for _ in range(4):
        S = (U.adjoint() @ U).hermitian().pruned(fine)
        low, high = gershgorin(S.to_rows())
        easy = low > high / 2
        algebra = Dropping(drop / 100 if easy else fine)
        S = S.shifted(1e-14 * high)  # rounding must not leave it indefinite
        Z, residual = inverse_sqrt(algebra, S, max(low, cut**2 * high), high)
        if not residual < 1:
            break
        U = (U @ Z).pruned(drop / 10)
        if easy:
            return U
    raise AccuracyError("S^(-1/2) of the chosen columns does not converge; use a larger cut")


def project(A: Matrix, U: Matrix, drop: float) -> Matrix:
    """U* A U."""
    return (U.adjoint() @ (A @ U).pruned(drop)).hermitian().pruned(drop)


@dataclass(frozen=True)
class Blocking:
    """K = H - mu, split by the projectors P = U U* and Q = 1 - P.

    `inside` is U* K U, the ERG Hamiltonian less mu, and `coupling` is V = Q H U.
    """

    K: Matrix
    U: Matrix
    inside: Matrix
    drop: float

    @cached_property
    def coupling(self) -> Matrix:
        """V = Q H U."""
        return (self.K @ self.U - self.U @ self.inside).pruned(self.drop)

    def mean_field(self, mu: float, half_width: float) -> Matrix:
        """The self-energy V* V / mu."""
        if abs(mu) < 1e-4 * half_width:
            raise InputError(
                "method mean-field divides by mu, which is zero here; "
                "move the zero of energy or use feshbach"
            )
        V = self.coupling
        return (V.adjoint() @ V).hermitian() * (1 / mu)

    def feshbach(
        self, beta: float, progress: Progress, direct: bool = False
    ) -> tuple[Matrix, float]:
        """The self-energy V* (E - Q H Q)^-1 V, and E - mu: 0 unless the Q block is singular at mu.

        The pseudo-inverse of a singular block would leave the ghost that its null vector couples
        to. The paper's route is Hotelling's iteration, and the other is a `direct` solve.
        """
        tick = partial(progress.tick, "self-energy")
        tick(0.0)
        route = self._by_factorisation if direct else self._by_iteration
        for detuning in DETUNINGS:
            if (self_energy := route(beta, detuning / beta, tick)) is not None:
                return self_energy, detuning / beta
        raise AccuracyError("the Q block is singular at mu and near it; try another cut or beta0")

    def _by_iteration(self, beta: float, energy: float, tick: Tick) -> Matrix | None:
        """V* M^-1 V at E = mu + `energy`, with M = Q (E - H) Q + P / beta.

        On the range of Q, M has the inverse wanted.
        """
        U, V = self.U, self.coupling
        # With K' = H - E: Q K' Q = K' - U V* - V U* - U (U* K' U) U*.
        half = (V + U @ self.inside.shifted(1 / beta - energy) * 0.5) @ U.adjoint()
        M = (half + half.adjoint() - self.K).shifted(energy).pruned(self.drop / 100)
        inverse = hotelling(M, RESOLUTION / beta, tick)
        return None if inverse is None else project(inverse, V, self.drop / 100)

    def _by_factorisation(self, beta: float, energy: float, tick: Tick) -> Matrix | None:
        """H_eff - U* H U at E = mu + `energy`, from (E - H_eff)^-1 = U* (E - H)^-1 U."""
        folded = schur_complement(self.K.shifted(-energy) * beta, self.U, RESOLUTION, tick)
        if folded is None:
            return None
        return (folded * (1 / beta) - self.inside).shifted(energy).hermitian()

"""The telescoping sum rho = Delta_0 + Delta_1 + ..., as a function of the common mu."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from parerg.linalg.petsc.matrix import Matrix
from parerg.numerics.chebyshev import coefficients
from parerg.numerics.occupations import Filling, crossing, entropy, fermi, fill

Function = Callable[[np.ndarray], np.ndarray]


@dataclass
class Term:
    """Level n of the sum: all that is needed to evaluate it at any mu, and to go on from it.

    H_n = centre + half_width H_s. In a series (order > 0) the rows of `traces` are Tr T_k and
    Tr(T_k A), with A the projected H_0. In the last diagonalisation they are 1 and <A> for each
    of the `vectors`, whose `energies` are relative to the centre.
    """

    centre: float
    half_width: float
    beta: float | None  # None at zero temperature
    beta_before: float | None  # None at level 0
    order: int
    traces: np.ndarray
    H_s: Matrix | None = None
    energies: np.ndarray | None = None
    vectors: Matrix | None = None
    Z: Matrix | None = None  # at level 0, S^(-1/2) of the user's overlap
    # The blocking that follows, if there is one: H_(n+1) = mu + K, and U* A U.
    mu: float = 0.0
    U: Matrix | None = None
    K: Matrix | None = None
    A: Matrix | None = None
    warnings: list[str] = field(default_factory=list)

    def expand(self, function: Function) -> np.ndarray:
        """A function of E - centre: its Chebyshev coefficients, or its values at the energies."""
        if self.energies is not None:
            return function(self.energies)
        return coefficients(lambda x: function(self.half_width * x), self.order)

    def rho(self, mu: float, beta: float | None, of: Function = lambda f: f) -> np.ndarray:
        """The expansion of of(f_beta(H_n)); zero for no `beta`."""
        if beta is None:
            return np.zeros(len(self.traces))
        return self.expand(lambda energy: of(fermi(energy, mu - self.centre, 1 / beta)))

    def delta(self, mu: float, of: Function = lambda f: f) -> np.ndarray:
        """The expansion of Delta_n = f_beta_n(H_n) - f_beta_(n-1)(H_n), but for a sharp step."""
        return self.rho(mu, self.beta, of) - self.rho(mu, self.beta_before, of)

    def pseudo_projector(self, mu: float) -> np.ndarray:
        """The expansion of G_n / beta_n = rho_n (1 - rho_n)."""
        return self.rho(mu, self.beta, lambda f: f * (1 - f))


@dataclass(frozen=True)
class Sum:
    """The expansion of each Delta_n at one mu. `step` fills the last level at zero temperature."""

    mu: float
    deltas: list[np.ndarray]
    step: Filling | None


def telescope(terms: Sequence[Term], states: float | None, mu: float | None) -> Sum:
    """The sum at `mu`, or at the chemical potential for which its trace is `states`."""
    first, last = terms[0], terms[-1]
    sharp = last.energies if last.beta is None else None

    def smooth_count(mu: float) -> float:
        return sum(float(term.delta(mu) @ term.traces[:, 0]) for term in terms)

    def count(mu: float) -> float:
        return smooth_count(mu) + (0 if sharp is None else int(np.sum(sharp < mu - last.centre)))

    if mu is None:
        assert states is not None
        reach = first.half_width + (40 / first.beta if first.beta else 0.0)
        mu = crossing(count, states, first.centre - reach, first.centre + reach)
    deltas = [term.delta(mu) for term in terms]
    if sharp is None:
        return Sum(mu, deltas, None)
    shell = 1e-10 * first.half_width + 64 * float(np.finfo(float).eps) * abs(first.centre)
    left = None if states is None else float(np.clip(states - smooth_count(mu), 0, len(sharp)))
    given = mu if states is None else None
    step = fill(sharp + last.centre, np.ones(len(sharp)), left, given, shell)
    deltas[-1] += step.occupation
    return Sum(step.mu if len(terms) == 1 else mu, deltas, step)


def total_entropy(terms: Sequence[Term], mu: float) -> float:
    """Tr s(rho) above zero temperature, by the same sum."""
    return sum(float(term.delta(mu, entropy) @ term.traces[:, 0]) for term in terms)

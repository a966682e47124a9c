"""The paper's parameters: their checks, their defaults and what follows from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

from parerg.errors import InputError
from parerg.methods.contract import PaperParameters, Problem
from parerg.methods.paper.direct import HAS_MUMPS
from parerg.numerics.chebyshev import MAX_ORDER

# Pivots come from G* G, where rounding hides those below 1e-8 of the first.
SMALLEST_CUT = 1e-7


@dataclass(frozen=True)
class Settings:
    """Checked parameters. `beta0` and `order` are None where each level's width decides.

    `direct` takes Feshbach's self-energy from a sparse factorisation, not Hotelling's iteration.
    """

    method: str
    kT: float
    beta0: float | None
    q: float
    order: int | None
    cut: float
    max_levels: int | None
    radius: int | None
    direct: bool

    @classmethod
    def of(cls, problem: Problem, method: str) -> Settings:
        """Refuse what the method cannot do, and fill in the defaults."""
        check_request(problem, method)
        given = problem.paper
        cut = given.cut or (1e-8 if method == "foe" else 1e-4)
        q = given.q or 4.0
        limits, direct = (given.max_levels, given.radius), problem.engine == "petsc"
        return cls(method, problem.kT, given.beta0, q, given.order, cut, *limits, direct)

    @property
    def digits(self) -> float:
        """d in the order estimate. G must be well resolved at the size of its last pivot."""
        return max(4.0, -math.log10(self.cut) + (0 if self.method == "foe" else 5))

    @property
    def drop(self) -> float:
        """The size, relative to a matrix's largest entry, below which entries are dropped."""
        return self.cut if self.method == "foe" else 1e-4 * self.cut

    @property
    def final_beta(self) -> float:
        """1 / kT."""
        return 1 / self.kT if self.kT > 0 else math.inf

    def beta(self, previous: float | None, half_width: float) -> float:
        """beta_n = q beta_(n-1), up to 1 / kT. `half_width` sets the default of beta_0."""
        if self.method == "foe":
            return self.final_beta if self.kT > 0 else self.beta0 or 100 / half_width
        beta = self.q * previous if previous else self.beta0 or 20 / half_width
        return min(beta, self.final_beta)


def check_request(problem: Problem, method: str) -> None:
    """Refuse a problem that asks for more than the paper's methods give."""
    for asked, what in (
        (len(problem.channels) > 1, "solve several Hamiltonians at once"),
        (problem.energy_density, "give the energy-weighted density matrix"),
        (problem.states > 0, "give eigenpairs"),
    ):
        if asked:
            raise InputError(f"method {method} cannot {what}; use poles, folded or dense")
    if problem.engine == "petsc" and not HAS_MUMPS:
        raise InputError("engine petsc of method feshbach needs a PETSc that was built with MUMPS")


def check_parameters(given: PaperParameters, method: str, kT: float) -> None:
    """Refuse a parameter that `method` does not use, or that is outside its range."""
    unused = ("q", "max_levels") if method == "foe" else ("radius",)
    for name in unused:
        if getattr(given, name) is not None:
            raise InputError(f"method {method} has no use for {name.replace('_', '-')}")
    if method == "foe" and kT > 0 and given.beta0 is not None:
        raise InputError("method foe has one temperature: give beta0 or kT, not both")
    least = 1e-16 if method == "foe" else SMALLEST_CUT
    for name, kind, valid, wanted in (
        ("beta0", Real, lambda x: 1e-300 < x < math.inf, "positive and finite"),
        ("q", Real, lambda x: 1 < x < math.inf, "above 1 and finite"),
        ("cut", Real, lambda x: least <= x < 1, f"at least {least:g} and below 1"),
        ("order", Integral, lambda x: 1 <= x <= MAX_ORDER, f"an integer from 1 to {MAX_ORDER}"),
        ("max_levels", Integral, lambda x: x >= 0, "an integer, 0 or more"),
        ("radius", Integral, lambda x: x >= 1, "an integer, 1 or more"),
    ):
        value = getattr(given, name)
        if value is not None and not (isinstance(value, kind) and valid(value)):
            raise InputError(f"{name.replace('_', '-')} must be {wanted}, not {value!r}")

"""Small matrices would take the cheapest path alone. These fixtures send them down the others."""

import pytest

from parerg.methods.folded import descent, first_pass, solver
from parerg.methods.folded.probing import rounds
from parerg.methods.folded.setup import plan, spectrum


@pytest.fixture
def route(monkeypatch):
    """route(engine, last) makes level 0 run one engine, and diagonalises `last` rows at most.

    "tiles" goes on in blocks, and "petsc" is the same in PETSc's matrices. "probes" share vectors
    however small the matrix is, and "products" take rows of any length. The fixture gives the
    options that `parerg.solve` needs. The test fails if another engine runs.
    """
    cheapest, first_passes = spectrum.Survey._cheapest, first_pass.first_passes

    def choose(engine, last=60):
        wanted = "tiles" if engine == "petsc" else engine

        def forced(survey, extent, allowed):
            return cheapest(survey, extent, lambda plan: plan.engine == wanted and allowed(plan))

        def checked(attempt, *arguments):
            assert attempt.shared.spectrum.plan.engine == wanted
            return first_passes(attempt, *arguments)

        monkeypatch.setattr(spectrum.Survey, "_cheapest", forced)
        monkeypatch.setattr(first_pass, "first_passes", checked)
        monkeypatch.setattr(descent, "worth_diagonalising", lambda dim, *_: dim <= last)
        monkeypatch.setattr(rounds, "ALWAYS_EXACT", 0)
        if engine == "products":
            monkeypatch.setattr(plan, "LONG_ROW", 0)
        return {"method": "folded", "engine": "petsc" if engine == "petsc" else "auto"}

    return choose


@pytest.fixture(autouse=True)
def count_before_it_is_forced(monkeypatch):
    """An answer's count is made exact at the end, so the one before that is held to the promise."""
    force, finish, shares = solver.with_exact_count, solver._solution, []

    def measured(problem, density):
        count = 0.0
        for channel, rho in zip(problem.channels, density, strict=True):
            overlap = rho.local.multiply(channel.S.local.conj()) if channel.S else None
            terms = rho.local.diagonal(rho.start) if overlap is None else overlap.data
            count += channel.weight * terms.sum().real
        shares.append(abs(problem.comm.allreduce(count) - problem.electrons) / problem.capacity)
        return force(problem, density)

    def checked(problem, *arguments):
        shares.clear()
        solution = finish(problem, *arguments)
        assert not solution.converged or max(shares, default=0) <= problem.tol
        return solution

    monkeypatch.setattr(solver, "with_exact_count", measured)
    monkeypatch.setattr(solver, "_solution", checked)

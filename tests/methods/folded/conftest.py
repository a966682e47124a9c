"""Small matrices would take the cheapest path alone. These fixtures send them down the others."""

from dataclasses import replace

import numpy as np
import pytest

from parerg.linalg.kernels import LANES
from parerg.methods.folded import descent, levels, solver
from parerg.methods.folded.filters.entries import EntriesFilter
from parerg.methods.folded.setup import spectrum


@pytest.fixture
def route(monkeypatch):
    """route(engine, last) makes level 0 run one engine, and diagonalises `last` rows at most.

    It gives the options that `parerg.solve` needs for that. The test fails if another engine runs.
    """
    plans, first_filters = spectrum.plans, levels.first_filters

    def choose(engine, last=60):
        def forced(*arguments):
            found = {plan.engine: plan for plan in plans(*arguments)}
            if engine == "cones" and engine not in found:  # they would span the sample
                found[engine] = replace(found["tiles"], engine=engine, tile=LANES)
            return [found[engine]]

        def checked(*arguments):
            filters = first_filters(*arguments)
            assert {engine_of(step) for step in filters} == {engine}
            return filters

        monkeypatch.setattr(spectrum, "plans", forced)
        monkeypatch.setattr(levels, "first_filters", checked)
        monkeypatch.setattr(levels, "largest_halo", lambda *_: np.inf)
        monkeypatch.setattr(descent, "worth_diagonalising", lambda dim, *_: dim <= last)
        return {"method": "folded", "engine": "petsc" if engine == "petsc" else "auto"}

    return choose


def engine_of(step):
    if isinstance(step, EntriesFilter):
        return "whole"
    if step.cones is not None:
        return "cones"
    return {"Tiles": "tiles", "PetscBlocks": "petsc"}[type(step.products.Y).__name__]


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

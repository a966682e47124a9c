"""Small matrices would take the cheapest path alone. These fixtures send them down the others."""

from dataclasses import replace

import pytest

from parerg.methods.folded import descent, survey


@pytest.fixture
def route(monkeypatch):
    """route(engine, last) prefers one engine at level 0, and diagonalises `last` rows at most."""
    plans = survey.plans

    def choose(engine, last=60):
        def weighted(*arguments):
            for plan in plans(*arguments):
                yield plan if plan.engine == engine else replace(plan, seconds=plan.seconds + 1e6)

        monkeypatch.setattr(survey, "plans", weighted)
        monkeypatch.setattr(descent, "worth_diagonalising", lambda dim, *_: dim <= last)

    return choose

"""One matrix after another as a `Pencil`, with the symbolic work and the memory shared."""

from __future__ import annotations

from collections.abc import Callable

from parerg.greens import pencils
from parerg.greens.overlap import factorised_overlap
from parerg.greens.pencil import Pencil
from parerg.greens.scale import Scale
from parerg.linalg.selinv.pulse import Pulse
from parerg.methods.contract import Problem
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.run import _reduced
from parerg.parallel.teams import Teams


class Pencils:
    """`tick` is called about once a second, also from inside an elimination."""

    def __init__(self, tick: Callable[[], None]) -> None:
        self._tick = tick
        self._source: pencils.Pencils | None = None

    def of(self, problem: Problem) -> tuple[Pencil, Budget]:
        """The pencil of the only channel, whose S must be positive definite. Collective."""
        (channel,), budget = problem.channels, Budget.of(problem)
        self._source = self._source or pencils.Pencils(Teams(problem.comm))
        self._source._pulse = Pulse(problem.comm, self._tick)
        pencil = self._source.scaled(_reduced(channel, budget), Scale(half_width=budget.half_width))
        if pencil.has_overlap:
            factorised_overlap(pencil, budget.tol)
        return pencil, budget

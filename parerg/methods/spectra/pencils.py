"""One matrix after another as a `Pencil`, with the symbolic work and the memory shared."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from parerg.linalg.selinv.pulse import Pulse
from parerg.linalg.selinv.resolvent import Workspace
from parerg.methods.contract import Problem
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.pencil import Pencil, analyses, check_room
from parerg.methods.poles.spectrum import factorised_overlap
from parerg.reuse import Reuse


class Pencils:
    """`tick` is called about once a second, also from inside an elimination."""

    def __init__(self, tick: Callable[[], None]) -> None:
        self._tick, self._workspace = tick, Workspace()
        # H(k) is real at a few k-points, where its analysis is another than at the rest.
        self._analyses: dict[str, Reuse] = {}

    def of(self, problem: Problem) -> tuple[Pencil, Budget]:
        """The pencil of the only channel, whose S must be positive definite. Collective."""
        (channel,), budget = problem.channels, Budget.of(problem)
        known = self._analyses.setdefault(channel.H.local.dtype.kind, Reuse())
        first = not known
        (analysis,) = analyses(replace(problem, reuse=known))
        if first:
            check_room(analysis, "the factor of H - z S")
        pencil = Pencil(channel, analysis, budget, self._workspace, Pulse(problem.comm, self._tick))
        if pencil.has_overlap:
            factorised_overlap(pencil, budget)
        return pencil, budget

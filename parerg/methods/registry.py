"""The methods by name, with what the driver must know of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from parerg.methods import dense, folded, paper, poles
from parerg.methods.contract import Estimate, Monitor, Problem, Solution
from parerg.methods.paper.settings import check_request


@dataclass(frozen=True)
class Method:
    """`run` solves, and `check` refuses a problem that asks for more than it can give.

    A method with an `estimate` of its cost keeps the accuracy promise, and `auto` may choose it.
    One that `continues` takes up its saved progress, on any number of ranks. One that is not
    `complex_on_any_petsc` gets a complex problem as a real one of twice the size where PETSc is
    real. One that is not `sharp` may leave the band edges open, or far levels may blur the band.
    """

    run: Callable[[Problem, Monitor], Solution]
    estimate: Callable[[Problem], Estimate] | None = None
    check: Callable[[Problem], None] = lambda problem: None
    continues: bool = True
    complex_on_any_petsc: bool = False
    sharp: bool = True


METHODS: dict[str, Method] = {
    "poles": Method(poles.run, poles.estimate, complex_on_any_petsc=True),
    "folded": Method(folded.run, folded.estimate, sharp=False),
    "dense": Method(dense.run, dense.estimate, continues=False),
    **{
        name: Method(partial(paper.run, method=name), check=partial(check_request, method=name))
        for name in ("feshbach", "mean-field", "erg", "foe")
    },
}

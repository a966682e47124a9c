"""The methods by name, with what the driver must know of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from parerg.errors import InputError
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
    One that `smears` has every smearing, and one that `cuts_overlap` takes an overlap cut-off.
    One that `shares_channels` among teams of ranks estimates all k-points at once.
    """

    run: Callable[[Problem, Monitor], Solution]
    estimate: Callable[[Problem], Estimate] | None = None
    check: Callable[[Problem], None] = lambda problem: None
    continues: bool = True
    complex_on_any_petsc: bool = False
    sharp: bool = True
    smears: bool = False
    cuts_overlap: bool = False
    shares_channels: bool = False

    def lacks(self, smearing: str, overlap_cutoff: float | None) -> str | None:
        """Which of these options it does not have."""
        if smearing != "fermi" and not self.smears:
            return f"smearing {smearing}"
        return None if overlap_cutoff is None or self.cuts_overlap else "overlap cut-off"


METHODS: dict[str, Method] = {
    "poles": Method(
        poles.run, poles.estimate, complex_on_any_petsc=True, smears=True, shares_channels=True
    ),
    "folded": Method(folded.run, folded.estimate, sharp=False),
    "dense": Method(dense.run, dense.estimate, continues=False, smears=True, cuts_overlap=True),
    **{
        name: Method(partial(paper.run, method=name), check=partial(check_request, method=name))
        for name in ("feshbach", "mean-field", "erg", "foe")
    },
}


def able(smearing: str, overlap_cutoff: float | None) -> list[str]:
    """The methods that have these options."""
    return [name for name, method in METHODS.items() if not method.lacks(smearing, overlap_cutoff)]


def check_options(name: str, smearing: str, overlap_cutoff: float | None) -> None:
    """Refuse an option that the method does not have."""
    if lacking := METHODS[name].lacks(smearing, overlap_cutoff):
        others = " or ".join(able(smearing, overlap_cutoff))
        raise InputError(f"method {name} has no {lacking}; use {others}")

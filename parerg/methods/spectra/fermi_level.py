"""The Fermi level of zero temperature alone. Counts give it at a fifth of the cost of rho."""

from __future__ import annotations

from dataclasses import replace

from parerg.methods.contract import Monitor, Problem
from parerg.methods.poles.fermi_level import Search, probes_per_round
from parerg.methods.poles.run import Run

# The Fermi level is drawn among bands that are far sharper than sqrt(tol) dE, and each further
# count halves its error. So it is found to this share of what is promised.
SHARPER = 1 / 8


def by_counting(problem: Problem, monitor: Monitor) -> float:
    """The middle between homo and lumo. The monitor can save the counts. Collective."""
    assert problem.electrons is not None
    run = Run(replace(problem, kT=0.0), monitor)
    run.announce("finding the Fermi level", searching=True)
    known, probes = run.known, probes_per_round(run.pencils)
    search = Search(known.stairs, run.count, known.budget, problem.electrons, probes)
    while any(high - low > SHARPER * search.budget.near for low, high in search.bracket.edges):
        search.narrow(SHARPER * search.budget.near)
    run.pencils.finish()
    edges = search.bracket.edges
    return known.budget.absolute(sum(low + high for low, high in edges) / (2 * len(edges)))

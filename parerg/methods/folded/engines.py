"""All that differs between the tuned engines and the `petsc` engine. The levels are shared."""

from dataclasses import dataclass

from parerg.linalg.blocks import BlockMatrix
from parerg.linalg.graph.partition import Ordering, bisection, cuthill_mckee
from parerg.linalg.petsc.blocks import PetscBlocks
from parerg.linalg.tiles.matrix import Tiles
from parerg.methods.contract import Problem
from parerg.methods.folded.setup.stochastic import KernelMoments, PetscMoments, StochasticMoments


@dataclass(frozen=True)
class Backend:
    """The type of the levels' matrices, the order of rows, and the look at the spectrum."""

    matrices: type[BlockMatrix]
    ordering: Ordering
    moments: type[StochasticMoments]


TUNED = Backend(Tiles, bisection, KernelMoments)  # of the engines "cones", "tiles" and "whole"
PETSC = Backend(PetscBlocks, cuthill_mckee, PetscMoments)


def backend_of(problem: Problem) -> Backend:
    """The one that the problem asks for."""
    return PETSC if problem.engine == "petsc" else TUNED

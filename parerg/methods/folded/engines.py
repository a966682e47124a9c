"""What differs between the tuned engine and `petsc`, beside `linalg.chebyshev.recurrence`."""

from dataclasses import dataclass

from parerg.linalg.blocks import BlockMatrix
from parerg.linalg.graph.partition import Ordering, bisection, cuthill_mckee
from parerg.linalg.petsc.blocks import PetscBlocks
from parerg.linalg.tiles.matrix import Tiles
from parerg.methods.contract import Problem


@dataclass(frozen=True)
class Backend:
    """The type of the levels' matrices, and the order of rows."""

    matrices: type[BlockMatrix]
    ordering: Ordering


TUNED = Backend(Tiles, bisection)
PETSC = Backend(PetscBlocks, cuthill_mckee)


def backend_of(problem: Problem) -> Backend:
    """The one that the problem asks for."""
    return PETSC if problem.engine == "petsc" else TUNED

"""Full diagonalisation: exact, and the fastest way for up to a few thousand orbitals."""

from parerg.methods.dense.cost import estimate
from parerg.methods.dense.ground_state import run

__all__ = ["estimate", "run"]

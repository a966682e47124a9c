"""Full diagonalisation: exact, and the fastest way for up to a few thousand orbitals."""

from parerg.methods.dense.cost import estimate
from parerg.methods.dense.ground_state import run
from parerg.methods.dense.mesh import estimate_on_mesh, run_on_mesh

__all__ = ["estimate", "estimate_on_mesh", "run", "run_on_mesh"]

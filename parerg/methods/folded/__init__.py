"""The folded method: see docs/folded.md."""

from parerg.methods.folded.estimate import estimate
from parerg.methods.folded.solver import run

__all__ = ["estimate", "run"]

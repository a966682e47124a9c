"""Feshbach elimination at complex energies: see docs/poles.md."""

from parerg.methods.poles.cost import estimate
from parerg.methods.poles.solver import run

__all__ = ["estimate", "run"]

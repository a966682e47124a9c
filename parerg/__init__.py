"""Density matrices of metals by the Energy Renormalization Group."""

__version__ = "0.1.0"

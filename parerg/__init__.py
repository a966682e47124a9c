"""Density matrices of metals by the Energy Renormalization Group."""

"""Chebyshev series of a distributed matrix: in light cones, on panels, and by block products."""

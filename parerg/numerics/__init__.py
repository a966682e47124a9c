"""Chebyshev series, spectral bounds, matrix iterations and occupations."""

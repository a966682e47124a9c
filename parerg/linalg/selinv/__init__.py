"""G(z) = (H - z S)^-1 on a sparse pattern: multifrontal elimination and selected inversion.

`Analysis` holds all that depends on the pattern alone, and `Resolvent` does the arithmetic.
"""

"""G(z) = (H - z S)^-1 on a sparse pattern: multifrontal elimination and selected inversion.

`Ordering` is the order of elimination of a pattern, and `Analysis` one team's plan for it. With
those, `Resolvent` counts eigenvalues and selects entries of G, and `Solver` applies G to vectors.
docs/fronts.md describes how the ranks of a team share the work.
"""

"""The Green's function G(z) = (z S - H)^-1 of sparse Hermitian matrices, in the caller's units.

`poles`, bands, the densities of states and `parerg.green` all stand on this layer.
"""

"""Distributed matrices that live in PETSc, and use none of our compiled kernels."""

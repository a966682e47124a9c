"""Distributed matrices, their products and partitions, SLEPc and MPI."""

"""Lattices and supercells, built row by row on each rank."""

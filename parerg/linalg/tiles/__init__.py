"""Distributed sparse matrices of dense tiles, whose sizes may differ, and their products."""

"""Matrix files, with one module for each format."""

from parerg.io.matrices.formats import output_format, read_matrices, read_matrix, write_matrix
from parerg.io.matrices.matrix import Matrix

__all__ = ["Matrix", "output_format", "read_matrices", "read_matrix", "write_matrix"]

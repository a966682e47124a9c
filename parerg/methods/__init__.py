"""The solvers. Mathematics only: no files and no printing."""

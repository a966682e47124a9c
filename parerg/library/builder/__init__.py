"""Compiles and installs the libraries. It needs neither NumPy nor a running MPI."""

"""MPI, threads and memory. Nothing here knows of matrices."""

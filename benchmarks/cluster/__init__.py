"""A simulated cluster: how long the real program would take if each rank had a core.

The program runs on all its ranks, which share this machine's few cores. The library in `c/` records
each rank's messages and the processor time between them (`events`). `replay` plays that record
with a core for each rank, on a model of a network. `simulate` does both for any MPI program, and
`python -m benchmarks.cluster` for the solves of `timed_solve`.

It needs Open MPI with its `mpicc`, and about 130 MB for each rank beside the problem's own memory.
Its limits are these:

- Ranks that share a core spoil each other's cache, which lengthens their work by a factor of about
  1.3. So 64 ranks cannot show a speed-up of much more than 45.
- It does not know that the ranks of a node compete for its memory's bandwidth and for its link.
- A decision that is taken by the wall clock, or by who finishes first, follows the real cores.
- It refuses a program that uses MPI's windows.
"""

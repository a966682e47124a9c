"""The largest matrices that are built or read. Sizes are checked before anything is allocated."""

import os
import resource

from parerg.errors import InputError
from parerg.linalg.comm import together
from parerg.linalg.runtime import MPI

MAX_DIMENSION = 2**31 - 1
MAX_ENTRIES = 10**11
# MPI counts and PETSc's usual indices have 32 bits.
MAX_ENTRIES_PER_RANK = 2**31 - 1
# Less than any solver needs, so that nothing is refused here that could have been solved.
BYTES_PER_ROW = 100
BYTES_PER_ENTRY = 24


def check_limits(n: int, entries: int) -> None:
    """Refuse a dimension or a number of entries that is outside the limits."""
    if not 1 <= n <= MAX_DIMENSION:
        raise InputError(f"the dimension {n:,} is outside the limits of 1 to {MAX_DIMENSION:,}")
    if not 0 <= entries <= MAX_ENTRIES:
        raise InputError(f"{entries:,} entries are outside the limits of 0 to {MAX_ENTRIES:,}")


def check_size(n: int, entries: int, comm: MPI.Comm) -> None:
    """Refuse a matrix that is outside the limits, or that these ranks cannot hold. Collective."""
    check_limits(n, entries)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // node.size
    node.Free()
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        memory = min(memory, cap)
    rows, entries = -(-n // comm.size), -(-entries // comm.size)
    needed = BYTES_PER_ROW * rows + BYTES_PER_ENTRY * entries
    share = f"each rank would hold {rows:,} rows" + (f" and {entries:,} entries" if entries else "")
    with together(comm):
        if needed > memory:
            raise InputError(
                f"{share}, which take over {needed / 1e9:.1f} GB where it has "
                f"{memory / 1e9:.1f} GB; use more nodes"
            )
    if entries > MAX_ENTRIES_PER_RANK:
        raise InputError(f"{share}, over the limit of {MAX_ENTRIES_PER_RANK:,}; use more ranks")

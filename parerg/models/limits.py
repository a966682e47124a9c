"""The largest matrices that are built or read. Sizes are checked before anything is allocated."""

import os
import resource

from parerg.errors import InputError

MAX_DIMENSION = 2**31 - 1
MAX_ENTRIES = 10**11
# MPI counts and PETSc's usual indices have 32 bits.
MAX_ENTRIES_PER_RANK = 2**31 - 1
# The least that assembly takes: the finished rows, and the pieces that they are made from.
BYTES_PER_ROW = 8
BYTES_PER_ENTRY = 24


def check_size(n: int, entries: int) -> None:
    """Refuse a dimension or a number of entries that is outside the limits."""
    if not 1 <= n <= MAX_DIMENSION:
        raise InputError(f"the dimension {n:,} is outside the limits of 1 to {MAX_DIMENSION:,}")
    if not 0 <= entries <= MAX_ENTRIES:
        raise InputError(f"{entries:,} entries are outside the limits of 0 to {MAX_ENTRIES:,}")


def check_share(rows: int, entries: int) -> None:
    """Refuse a share of a matrix that this rank cannot hold. Not collective."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        memory = min(memory, cap)
    needed = BYTES_PER_ROW * rows + BYTES_PER_ENTRY * entries
    share = f"one rank would hold {rows:,} rows and {entries:,} entries"
    if needed > memory:
        raise InputError(
            f"{share}, which take over {needed / 1e9:.1f} GB where there are "
            f"{memory / 1e9:.1f} GB; use more nodes"
        )
    if entries > MAX_ENTRIES_PER_RANK:
        raise InputError(f"{share}, over the limit of {MAX_ENTRIES_PER_RANK:,}; use more ranks")

"""The limits on matrices that are built or read. Sizes are checked before anything is allocated."""

from parerg.errors import InputError
from parerg.parallel.memory import available
from parerg.parallel.runtime import MPI

MAX_DIMENSION = 2**31 - 1
MAX_ENTRIES = 10**11
# MPI counts and PETSc's usual indices have 32 bits.
MAX_ENTRIES_PER_RANK = 2**31 - 1
# Less than any solver needs, so that nothing is refused here that could have been solved.
BYTES_PER_ROW = 100
BYTES_PER_ENTRY = 24


def allowed_asymmetry(hopping: float, largest: float, share: float = 1e-5) -> float:
    """Return the largest |a_ij - conj(a_ji)| that passes for rounding.

    `hopping` is the size of the largest entry off the diagonal, and `largest` that of any entry.
    """
    return share * hopping + 1e-12 * largest


def check_limits(n: int, entries: int) -> None:
    """Refuse a dimension or a number of entries that is outside the limits."""
    if not 1 <= n <= MAX_DIMENSION:
        raise InputError(f"the dimension {n:,} is outside the limits of 1 to {MAX_DIMENSION:,}")
    if not 0 <= entries <= MAX_ENTRIES:
        raise InputError(f"{entries:,} entries are outside the limits of 0 to {MAX_ENTRIES:,}")


def check_size(n: int, entries: int, comm: MPI.Comm) -> None:
    """Refuse a matrix that is outside the limits, or that these ranks cannot hold. Collective."""
    check_limits(n, entries)
    needed, memory = BYTES_PER_ROW * n + BYTES_PER_ENTRY * entries, available(comm).total
    size = f"{n:,} rows" + (f" with {entries:,} entries" if entries else "")
    if needed > memory:
        raise InputError(
            f"{size} take over {needed / 1e9:.1f} GB, and {memory / 1e9:.1f} GB are free; "
            "use more nodes"
        )
    if entries > MAX_ENTRIES_PER_RANK * comm.size:
        limit = f"{MAX_ENTRIES_PER_RANK:,} entries on each rank"
        raise InputError(f"{size} are over the limit of {limit}; use more ranks")

"""Decides which pages of memory the large arrays get."""

import ctypes
import mmap
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import numpy as np
from numpy.typing import DTypeLike

# Pages that go back cost time when they are touched again, which is not worth it for few.
LARGE_ARRAY, LARGE_PROCESS = 128 << 20, 384 << 20


def sparing(size: int, dtype: DTypeLike = float) -> np.ndarray:
    """Zeros that become real memory only where they are written, and go back when freed.

    malloc promises neither: with Debian's PETSc loaded, it keeps every page that it once had.
    """
    length = max(size * np.dtype(dtype).itemsize, 1)
    try:
        return np.frombuffer(mmap.mmap(-1, length, mmap.MAP_PRIVATE), dtype, size)
    except OSError:
        raise MemoryError from None


def room(size: int, dtype: DTypeLike) -> np.ndarray:
    """An array to be filled, perhaps only in part. A large one is `sparing`."""
    large = size * np.dtype(dtype).itemsize > LARGE_ARRAY
    return sparing(size, dtype) if large else np.empty(size, dtype)


def release() -> None:
    """Return a large process's free pages to the system, where the C library can."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim and 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > LARGE_PROCESS:
        trim(0)


@contextmanager
def small_pages() -> Iterator[None]:
    """Allocate in ordinary pages, unless the user has chosen through NumPy's variable.

    A virtual machine that returns free huge pages to its host takes ten times as long to touch
    them again, and the levels allocate and free large arrays all the time.
    """
    core = "numpy.core" if np.__version__.startswith("1.") else "numpy._core"
    switch = getattr(import_module(f"{core}.multiarray"), "_set_madvise_hugepage", None)
    if switch is None or "NUMPY_MADVISE_HUGEPAGE" in os.environ:
        yield
        return
    before = switch(False)
    try:
        yield
    finally:
        switch(before)

"""Keeps NumPy from asking for huge pages."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import numpy as np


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

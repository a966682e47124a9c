"""The host's memory, seen as NumPy arrays."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from parerg.errors import InputError


class Pointer(NamedTuple):
    """The address of an array of the host's, which is 0 for NULL, and the type of its items."""

    address: int
    dtype: np.dtype

    def view(self, count: int) -> np.ndarray:
        """Return the first `count` items without a copy. They last only as long as the call."""
        if count < 0:
            raise InputError(f"an array cannot have {count} items")
        if count == 0:
            return np.empty(0, self.dtype)
        if not self.address:
            raise InputError("an array that is needed is NULL")
        layout = {"shape": (int(count),), "typestr": self.dtype.str, "data": (self.address, False)}
        return np.asarray(SimpleNamespace(__array_interface__=layout | {"version": 3}))

    def copy(self, count: int) -> np.ndarray:
        """Return a copy of the first `count` items."""
        return self.view(count).copy()

    def write(self, values: np.ndarray | float) -> None:
        """Store an array, or one number, at this address."""
        if np.iscomplexobj(values) and self.dtype.kind != "c":
            raise InputError("the matrices are complex, but a real one is asked for")
        self.view(np.size(values))[:] = values

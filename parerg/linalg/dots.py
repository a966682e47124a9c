"""Dot products of dense panels, column by column, in a fraction of the time of NumPy's einsum."""

from collections.abc import Sequence

import numpy as np

from parerg.linalg.kernels import call


def column_dots(X: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    """Return Re sum_i conj(Y[i, c]) X[i, c], with a row for each Y among the `others`.

    The panels may be in single precision, and the sums are in double precision.
    """
    X = np.ascontiguousarray(X)
    panels = [np.ascontiguousarray(Y, X.dtype) for Y in others]
    if any(Y.shape != X.shape for Y in panels):
        raise ValueError("the panels differ in shape")
    parts = 2 if np.iscomplexobj(X) else 1
    sums = np.zeros((len(panels), X.shape[1], parts))
    addresses = np.array([Y.ctypes.data for Y in panels], np.uintp)
    width, size = X.shape[1] * parts, X.itemsize // parts
    call("column_dots", 0, len(X), width, size, X, len(panels), addresses, sums)
    return sums.sum(axis=2)

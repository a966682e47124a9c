"""A script: `matlab_export.py BYTES FILE` writes the entries of H and S to standard output.

It takes at most BYTES more of memory, and imports nothing of parerg, which would start MPI.
"""

import io
import math
import resource
import sys
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.io import loadmat


def variables(path: str) -> dict[str, Any]:
    """Return the file's arrays and sparse matrices, by name."""
    with open(path, "rb") as stream:
        if b"7.3" not in stream.read(12):
            return loadmat(stream)
    import h5py

    def numbers(dataset: Any) -> np.ndarray:
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    found = {}
    with h5py.File(path, "r") as file:
        for name, item in file.items():
            if "MATLAB_sparse" in item.attrs:
                shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
                values, rows = (
                    numbers(item[k]) if k in item else np.empty(0, int) for k in ("data", "ir")
                )
                found[name] = sparse.csc_matrix((values, rows, item["jc"][()]), shape)
            elif isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") != b"char":
                found[name] = numbers(item).T  # HDF5 lists MATLAB's axes in reverse.
    return found


def chosen(found: dict[str, Any]) -> dict[str, Any]:
    """Return H, and S if there is one, by name.

    A scalar counts only if there is no other matrix.
    """
    squares = {
        name: A
        for name, A in found.items()
        if getattr(A, "ndim", 0) in (2, 3)
        and A.dtype.kind in "biufc"
        and A.shape[0] == A.shape[1]
        and min(A.shape) > 0
    }
    squares = {name: A for name, A in squares.items() if A.shape[0] > 1} or squares
    if "H" in squares:
        return {name: squares[name] for name in "HS" if name in squares}
    if not squares:
        refuse("it holds no square matrix of numbers")
    if len(squares) > 1:
        names = ", ".join(sorted(squares))[:100]
        refuse(f"it holds several matrices ({names}): call the Hamiltonian H, and its overlap S")
    return {"H": squares.popitem()[1]}


def entries(name: str, A: Any) -> dict[str, np.ndarray]:
    """Return A's size and pages, and each entry's page, row, column and value, page by page."""
    if sparse.issparse(A):
        if A.format != "coo":  # SciPy 1.15 and 1.16 return COO, which checks itself.
            A.check_format(full_check=True)
        A = A.tocoo()
        page, row, column, value = np.zeros(A.nnz, int), A.row, A.col, A.data
    else:
        stack = np.moveaxis(np.atleast_3d(A), 2, 0)
        page, row, column = np.nonzero(stack)
        value = stack[page, row, column]
    value = value.astype(complex if value.dtype.kind == "c" else float)
    parts = {"page": page, "row": row, "column": column, "value": value}
    form = np.array([A.shape[0], math.prod(A.shape[2:])])
    return {name: form} | {f"{name}_{part}": array for part, array in parts.items()}


def refuse(message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    with suppress(OSError, ValueError, OverflowError), open("/proc/self/statm") as status:
        limit = int(status.read().split()[0]) * resource.getpagesize() + int(float(sys.argv[1]))
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    arrays: dict[str, Any] = {}
    try:
        for name, A in chosen(variables(sys.argv[2])).items():
            arrays |= entries(name, A)
    except MemoryError:
        refuse("its arrays do not fit in the memory of one rank")
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    sys.stdout.buffer.write(packed.getbuffer())

"""Calls the compiled kernels of parerg/linalg/c. Their C sources say what each does."""

import ctypes
import math
import re
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from parerg.errors import ParergError

_spec = find_spec("parerg.linalg._kernels")
if _spec is None or _spec.origin is None:
    raise ImportError("parerg's compiled kernels are missing: install the package with pip")
_library = ctypes.CDLL(_spec.origin)

_TYPES: dict[str, Any] = {"i": ctypes.c_int64, "d": ctypes.c_double, "p": ctypes.c_void_p}
_SIGNATURES = {
    "tiles_bound": ":pp",
    "tiles_sum": "d:ppip",
    "tiles_rank": ":ippp",
    "tiles_pattern": ":ppp",
    "tiles_places": ":ppp",
    "tiles_entries": ":pppidppp",
    "tiles_dot": "d:ppi",
    "tiles_norms": ":ppiip",
    "tiles_copy": ":ppppppiii",
    "tiles_stack": ":piipppiip",
    "rows_times": ":ipppipp",
    "chebyshev_step": ":ipppiiippipp",
    "column_dots": ":iiiipipp",
    "graph_order": "i:ippip",
    "graph_balls": "i:ipppiiippi",
    "graph_colour": ":ipppipip",
    "graph_clumps": "i:ipppidp",
}
for _name, _signature in _SIGNATURES.items():
    _result, _arguments = _signature.split(":")
    getattr(_library, _name).restype = _TYPES.get(_result)
    getattr(_library, _name).argtypes = [_TYPES[code] for code in _arguments]


def address(value: Any) -> Any:
    """The address of an array or a record. Anything else is left as it is."""
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return value.address if isinstance(value, Record) else value


class Record:
    """A C struct of 8-byte fields: integers, floats and pointers. It keeps its arrays alive."""

    def __init__(self, *fields: Any) -> None:
        self._fields = fields
        self._words = (ctypes.c_int64 * len(fields))()
        self.address = ctypes.addressof(self._words)
        for at, field in enumerate(fields):
            if isinstance(field, float):
                ctypes.c_double.from_address(self.address + 8 * at).value = field
            else:
                self._words[at] = address(field) or 0


def call(name: str, *arguments: Any) -> Any:
    """Run a kernel. Arrays must be contiguous and of the type that it declares."""
    function = getattr(_library, name)
    if len(arguments) != len(function.argtypes):  # ctypes would cut surplus ones to 32 bits
        raise TypeError(f"the kernel {name} takes {len(function.argtypes)} arguments")
    return function(*map(address, arguments))


def aligned(*shape: int, dtype: np.dtype | type = float) -> np.ndarray:
    """Return an array of zeros that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def blas_address(name: str) -> int:
    """The address of a routine of the BLAS that SciPy uses. Its integers have 32 bits."""
    capsule = ctypes.py_object(cython_blas.__pyx_capi__[name])
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = label(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not re.search(rb"[( ]int \*", signature):
        raise ParergError(
            "this SciPy's BLAS takes 64-bit integers, and parerg's kernels pass 32-bit ones: "
            "install SciPy's wheel, or build it with -Dcython-blas-abi=lp64"
        )
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


GEMM = {1: blas_address("dgemm"), 2: blas_address("zgemm")}  # by the real numbers in a scalar

"""The structures and functions of the C kernels. c/selinv.h says what each field holds."""

import ctypes
from ctypes import POINTER, c_double, c_int, c_int32, c_int64, c_uint8, c_void_p
from importlib.util import find_spec
from typing import Any

import numpy as np

from parerg.linalg.kernels import blas_address

LANES = 4  # the energies of one batch
MOST_FUNCTIONS = 4  # the weighted sums that one sweep can form
DONE, STOPPED, OUT_OF_MEMORY = range(3)

Int32s, Int64s, Doubles, Flags = (POINTER(t) for t in (c_int32, c_int64, c_double, c_uint8))
Progress = ctypes.CFUNCTYPE(c_int)


def pointer(array: np.ndarray, kind: Any) -> Any:
    """A pointer of that C type, which keeps the array alive. Complex numbers pass as doubles."""
    given = array.real.dtype if array.dtype.kind == "c" else array.dtype
    if not array.flags.c_contiguous or (kind is not c_void_p and given != np.dtype(kind._type_)):
        raise TypeError(f"a kernel cannot take this array of {array.dtype} as {kind.__name__}")
    return array.ctypes.data_as(kind)


class Struct(ctypes.Structure):
    """A C structure whose pointers are set from NumPy arrays of the right type."""

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            vars(self)[f"{name} array"] = value
            value = pointer(value, next(field[1] for field in self._fields_ if field[0] == name))
        super().__setattr__(name, value)

    def view(self, name: str) -> np.ndarray:
        """A field that is an array of doubles, as a NumPy array on the same memory."""
        return np.frombuffer(getattr(self, name))


def _fields(*groups: tuple[str, Any]) -> list[tuple[str, Any]]:
    return [(name, kind) for names, kind in groups for name in names.split()]


class Graph(Struct):
    _fields_ = _fields(("n", c_int64), ("indptr", Int64s), ("indices order position", Int32s))


class Fronts(Struct):
    _fields_ = _fields(
        ("pivots size parent child sibling", Int32s),
        ("row_start", Int64s),
        ("rows place", Int32s),
        ("entry_start", Int64s),
        ("entry_row entry_column", Int32s),
        ("panel up_slot down_slot block", Int64s),
        ("copies", Int32s),
        ("rotations", Doubles),
    )


class Blas(Struct):
    _fields_ = _fields(("gemm trsm gemv trsv", c_void_p))


class Batch(Struct):
    _fields_ = _fields(
        ("sides", c_int64),
        ("H S", Doubles),
        ("z", c_double * (2 * LANES)),
        ("logarithms", c_int64),
        ("negative growth", c_double * LANES),
        ("log_det", c_double * (2 * LANES)),
        ("functions entries", c_int64),
        ("weights sums diagonal", Doubles),
        ("trace", c_double * (2 * LANES)),
        ("stack", c_void_p),
        ("blocks", Doubles),
        ("blas real", Blas),
        ("progress", Progress),
        ("work unreported", c_double),
        ("stopped", c_int64),
    )


class Sweep(Struct):
    _fields_ = _fields(
        ("count", c_int64), ("fronts", Int32s), ("lane keep", c_int64), ("factor", c_void_p)
    )


class Vectors(Struct):
    _fields_ = _fields(
        ("columns", c_int64), ("X scratch", Doubles), ("width transposed whiten", c_int64)
    )


class Pivoting(Struct):
    _fields_ = _fields(
        ("energy floor threshold", c_double),
        ("labels", Int32s),
        ("remainders", c_void_p),
        ("chosen room", c_int64),
        ("chosen_label chosen_front", Int32s),
        ("chosen_rotation", Doubles),
    )


_SWEEP = [POINTER(Fronts), POINTER(Sweep), POINTER(Batch)]
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "sizes": (None, [Int64s]),
    "columns": (None, [POINTER(Graph), Int32s, Int32s, Int32s]),
    "join": (c_int64, [c_int64, Int32s, Int32s, Flags, c_int64, Int32s]),
    "count_entries": (None, [POINTER(Graph), Int32s, Int64s]),
    "structure": (
        c_int,
        [POINTER(Graph), Int32s, Int32s, c_int64, POINTER(Fronts), Int64s, Int64s],
    ),
    "subtrees": (None, [POINTER(Fronts), c_int64, Int32s, Int32s]),
    "link": (None, [POINTER(Fronts), c_int64]),
    "slots": (c_int64, [POINTER(Fronts), POINTER(Sweep), Flags]),
    "lanes_up": (c_int, _SWEEP),
    "lanes_down": (c_int, _SWEEP),
    "lanes_real_up": (c_int, _SWEEP),
    "blas_up": (c_int, _SWEEP),
    "blas_down": (c_int, _SWEEP),
    "blas_real_up": (c_int, _SWEEP),
    "residuals": (None, [Doubles, c_int64, Doubles]),
    "forward": (c_int, [*_SWEEP, POINTER(Vectors)]),
    "backward": (c_int, [*_SWEEP, POINTER(Vectors)]),
    "choose": (c_int, [*_SWEEP, POINTER(Pivoting)]),
    "adopt": (c_int, [POINTER(Pivoting), c_int64, Flags, c_int64]),
    "forget": (None, [POINTER(Pivoting), c_int64]),
}


def _load() -> dict[str, Any]:
    spec = find_spec("parerg.linalg.selinv._selinv")
    if spec is None or spec.origin is None:
        raise ImportError("parerg's compiled kernels are missing: install the package with pip")
    library = ctypes.CDLL(spec.origin)
    functions = {name: getattr(library, f"selinv_{name}") for name in _SIGNATURES}
    for name, function in functions.items():
        function.restype, function.argtypes = _SIGNATURES[name]
    sizes = (c_int64 * 4)()
    functions["sizes"](sizes)
    if list(sizes) != [ctypes.sizeof(struct) for struct in (Fronts, Batch, Sweep, Vectors)]:
        raise ImportError("parerg's compiled kernels are out of date: install the package again")
    return functions


_FUNCTIONS = _load()
COMPLEX_BLAS, REAL_BLAS = (
    Blas(*(blas_address(precision + field[0]) for field in Blas._fields_)) for precision in "zd"
)


def call(name: str, *arguments: Any) -> Any:
    """Run the kernel `selinv_<name>`. An array of the wrong type raises `TypeError`."""
    function = _FUNCTIONS[name]
    typed = zip(arguments, function.argtypes, strict=True)
    return function(*(pointer(a, kind) if isinstance(a, np.ndarray) else a for a, kind in typed))

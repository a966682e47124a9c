"""The structures and functions of the C kernels. c/selinv.h says what each field holds."""

import ctypes
from ctypes import POINTER, c_double, c_int, c_int32, c_int64, c_uint8, c_void_p
from importlib.util import find_spec
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from parerg.linalg.kernels import blas_address
from parerg.parallel.threads import blas_threads

LANES = 4  # the energies of one batch
MOST_FUNCTIONS = 4  # the weighted sums that one sweep can form
PACKING_BYTES = 2**21
# One thread of the BLAS has about half the speed of our products, so it needs this many to win.
BLAS_WINS = 3
DONE, STOPPED, OUT_OF_MEMORY = range(3)
ADD, TAKE, GIVE = range(3)  # what a front does with a boundary block
IN_DOMAIN, IN_TOP = 1, 2  # the roles of the rows that a rank has dissected
TO_NEXT, APART = 1, 2  # a row must share a front with the next, or has a front of its own

Int32s, Int64s, Doubles, Flags = (POINTER(t) for t in (c_int32, c_int64, c_double, c_uint8))
Progress = ctypes.CFUNCTYPE(c_int)


def pointer(array: np.ndarray, kind: Any) -> Any:
    """Return a pointer of that C type, which keeps the array alive. Complex passes as double."""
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
        """Return a field that is an array of doubles, as a NumPy array on the same memory."""
        return np.frombuffer(getattr(self, name))


def _fields(*groups: tuple[str, Any]) -> list[tuple[str, Any]]:
    return [(name, kind) for names, kind in groups for name in names.split()]


class Graph(Struct):
    _fields_ = _fields(("n halo", c_int64), ("indptr", Int64s), ("indices order position", Int32s))


class Fronts(Struct):
    _fields_ = _fields(
        ("pivots size parent child sibling", Int32s),
        ("row_start", Int64s),
        ("rows place", Int32s),
        ("entry_start", Int64s),
        ("entry_row entry_column", Int32s),
        ("panel up_slot down_slot", Int64s),
        ("is_handed", Flags),
        ("block", Int64s),
        ("rotations", Doubles),
    )


class Part(Struct):
    _fields_ = _fields(
        ("count", c_int64),
        ("first covered row labels", Int32s),
        ("wanted", Flags),
        ("next_entry", Int64s),
    )


class Blas(Struct):
    _fields_ = _fields(("gemm trsm gemv trsv", c_void_p))


class Batch(Struct):
    _fields_ = _fields(
        ("sides", c_int64),
        ("H S sigma", Doubles),
        ("z", c_double * (2 * LANES)),
        ("logarithms", c_int64),
        ("hermitian", c_int64),
        ("negative growth", c_double * LANES),
        ("log_det", c_double * (2 * LANES)),
        ("functions entries", c_int64),
        ("weights sums G diagonal", Doubles),
        ("trace", c_double * (2 * LANES)),
        ("stack", c_void_p),
        ("blocks", Doubles),
        ("sent", c_void_p),
        ("packing", Doubles),
        ("blas real", Blas),
        ("progress", Progress),
        ("work unreported", c_double),
        ("stopped", c_int64),
    )


class Sweep(Struct):
    _fields_ = _fields(
        ("count", c_int64), ("fronts", Int32s), ("lane keep again", c_int64), ("factor", c_void_p)
    )


class Span(Struct):
    _fields_ = _fields(
        ("front lane size columns block", c_int64), ("local", Int32s), ("room", c_void_p)
    )


class Vectors(Struct):
    _fields_ = _fields(
        ("columns", c_int64), ("X scratch", c_void_p), ("transposed whiten", c_int64)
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
    "renumber": (c_double, [POINTER(Graph), POINTER(Graph), Int32s]),
    "dissect": (c_int, [POINTER(Graph), c_int64, c_int64, Flags]),
    "columns": (None, [POINTER(Graph), Int32s, Int32s, Int32s]),
    "join": (c_int64, [c_int64, Int32s, Int32s, Flags, c_int64, Int32s]),
    "touched": (None, [POINTER(Graph), c_int64, Int32s, Int32s, Int32s]),
    "count_entries": (None, [POINTER(Graph), POINTER(Fronts), POINTER(Part)]),
    "structure": (c_int, [POINTER(Graph), POINTER(Fronts), POINTER(Part), Int64s, Int64s]),
    "scatter": (None, [c_int64, c_int64, Int64s, Doubles, Doubles]),
    "subtrees": (None, [c_int64, Int32s, Int32s, Int32s, Int32s]),
    "longest": (None, [c_int64, Int32s, Doubles, Doubles]),
    "link": (None, [POINTER(Fronts), c_int64]),
    "slots": (c_int64, [POINTER(Fronts), POINTER(Sweep), Flags]),
    "residuals": (None, [Doubles, c_int64, Doubles]),
    "choose": (c_int, [*_SWEEP, POINTER(Pivoting)]),
    "adopt": (c_int, [POINTER(Pivoting), c_int64, c_void_p, c_int64]),
    "forget": (None, [POINTER(Pivoting), c_int64]),
}

# The steps in a front of the top. Most take a panel of multipliers, after the range of its pivots.
_SPAN, _PANEL = [POINTER(Span), POINTER(Batch)], [c_int64, c_int64, c_void_p]
_SOLVE_PART = [POINTER(Fronts), *_SPAN, POINTER(Vectors), *_PANEL, c_int64, c_int64, c_int64]
_STEPS: dict[str, list[Any]] = {
    "open": [POINTER(Fronts), *_SPAN],
    "move": [*_SPAN, c_int64, Int32s, Int64s, c_void_p, c_int64, c_int64],
    "rotate": [POINTER(Fronts), *_SPAN, c_double],
    "panel": [*_SPAN, *_PANEL],
    "update": [*_SPAN, *_PANEL, c_int64, c_int64],
    "rotate_vectors": [POINTER(Fronts), c_int64, POINTER(Vectors), c_double],
    "forward_part": _SOLVE_PART,
    "backward_part": _SOLVE_PART,
}
_STEPS_DOWN: dict[str, list[Any]] = {
    "extend": [*_SPAN, *_PANEL, c_int64, c_int64, c_void_p, c_int64],
    "unpack": [*_SPAN, *_PANEL, c_int64, Int32s],
    "corner": [*_SPAN, *_PANEL],
    "close": [POINTER(Fronts), *_SPAN],
}


class Kernels(NamedTuple):
    """The names of the kernels for small and for large fronts, at complex energies."""

    small: str
    large: str

    @property
    def small_real(self) -> str:
        """The kernels for small fronts of a real H at real energies, which count eigenvalues."""
        return f"{self.small}_real"

    @property
    def large_real(self) -> str:
        """The kernels for large fronts of a real H at real energies, which count and solve."""
        return f"{self.large}_real"

    def signatures(self) -> dict[str, tuple[Any, list[Any]]]:
        """Return the C types of the result and of the arguments of each of their functions."""
        sweeps = [f"{name}_{way}" for name in (self.small, self.large) for way in ("up", "down")]
        sweeps += [f"{self.small_real}_up", f"{self.large_real}_up"]
        found: dict[str, tuple[Any, list[Any]]] = dict.fromkeys(sweeps, (c_int, _SWEEP))
        for name, way in product((self.large, self.large_real), ("forward", "backward")):
            found[f"{name}_{way}"] = c_int, [*_SWEEP, POINTER(Vectors)]
        for name, steps in ((self.large, _STEPS | _STEPS_DOWN), (self.large_real, _STEPS)):
            found |= {f"{name}_{step}": (None, types) for step, types in steps.items()}
        return found


PORTABLE, AVX512 = Kernels("lanes", "blas"), Kernels("lanes_avx512", "packed")


def _load() -> tuple[dict[str, Any], list[Kernels]]:
    spec = find_spec("parerg.linalg.selinv._selinv")
    if spec is None or spec.origin is None:
        raise ImportError("parerg's compiled kernels are missing: install the package with pip")
    library, sizes = ctypes.CDLL(spec.origin), (c_int64 * 6)()
    library.selinv_sizes(sizes)
    if list(sizes) != [*map(ctypes.sizeof, (Fronts, Batch, Sweep, Vectors, Span)), PACKING_BYTES]:
        raise ImportError("parerg's compiled kernels are out of date: install the package again")
    usable, functions = [PORTABLE, AVX512][: 1 + library.selinv_has_avx512()], {}
    for signatures in (_SIGNATURES, *(kernels.signatures() for kernels in usable)):
        for name, signature in signatures.items():
            functions[name] = function = getattr(library, f"selinv_{name}")
            function.restype, function.argtypes = signature
    return functions, usable


_FUNCTIONS, USABLE = _load()
COMPLEX_BLAS, REAL_BLAS = (
    Blas(*(blas_address(precision + field[0]) for field in Blas._fields_)) for precision in "zd"
)


def fastest() -> Kernels:
    """Return the fastest kernels for this processor: those in AVX-512 where they can run.

    They use one thread, so a user who has given the BLAS several keeps it for the large fronts.
    """
    best = USABLE[-1]
    return best if blas_threads() < BLAS_WINS else Kernels(best.small, PORTABLE.large)


def call(name: str, *arguments: Any) -> Any:
    """Run the kernel `selinv_<name>`. An array of the wrong type raises `TypeError`."""
    function = _FUNCTIONS[name]
    typed = zip(arguments, function.argtypes, strict=True)
    return function(*(pointer(a, kind) if isinstance(a, np.ndarray) else a for a, kind in typed))

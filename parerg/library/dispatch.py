"""Takes a call from `native/bridge.c` to the method of a handle, and its failure back.

A call has a name such as "elsi.set_spin", and a letter for each argument:

    i, l, d      an int, an int64_t or a double
    I, L, D, Z   a `Pointer` to those, or to complex numbers
    s            a string
    h, H         a handle, and a `Pointer` to something of its size

The first argument is the handle. The host holds only its key, an integer.
"""

from __future__ import annotations

import ctypes
import itertools
import os
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from parerg.errors import InputError, ParergError
from parerg.library import elsi, own, pexsi
from parerg.library.handle import Handle, Stop, one_line
from parerg.library.pointer import Pointer

INTERFACES: dict[str, Callable[..., Handle]] = {
    "own": own.Solver,
    "elsi": elsi.Elsi,
    "pexsi": pexsi.Plan,
}

_VALUES: dict[str, Any] = {
    "i": ctypes.c_int,
    "l": ctypes.c_int64,
    "d": ctypes.c_double,
    "h": ctypes.c_ssize_t,
}
_POINTERS = {"I": np.intc, "L": np.int64, "D": float, "Z": complex, "H": np.intp}
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_char_p, ctypes.c_char_p, ctypes.POINTER(ctypes.c_void_p)
)

_handles: dict[tuple[str, int], Handle] = {}
_keys = itertools.count(1)
_callbacks: list[Any] = []  # C holds only their addresses.


def entry_point(stop: Callable[[bytes, int], None]) -> int | None:
    """Return the address of the C function that takes calls. `stop` ends the job."""

    def guarded(name: bytes, types: bytes, addresses: Any) -> int:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                arguments = [_decoded(x, addresses[k] or 0) for k, x in enumerate(types.decode())]
                return _call(name.decode(), *arguments)
        except Stop as error:
            stop(os.fsencode(one_line(error)), error.rank)
        except BaseException as error:  # The other ranks may be waiting for this one.
            stop(os.fsencode(_describe(error)), -1)
        return ParergError.status

    _callbacks.append(_Callback(guarded))
    return ctypes.cast(_callbacks[-1], ctypes.c_void_p).value


def _decoded(letter: str, address: int) -> Any:
    if letter in _VALUES:
        return _VALUES[letter].from_address(address).value
    if letter == "s":
        return ctypes.string_at(address).decode(errors="replace") if address else ""
    return Pointer(address, np.dtype(_POINTERS[letter]))


def _call(name: str, key: Any, *arguments: Any) -> int:
    interface, _, method = name.partition(".")
    if method == "create":
        key.write(fresh := next(_keys))
        _handles[interface, fresh] = INTERFACES[interface](*arguments)
        return 0
    handle = _handles.get((interface, key))
    if handle is None:
        raise InputError(f"{method} is called with a handle that was never made, or has been freed")
    try:
        getattr(handle, method)(*arguments)
    except ParergError as error:
        return handle.failed(error)
    if method == "finalize":
        del _handles[interface, key]
    return 0


def _describe(error: BaseException) -> str:
    """Return the line for an error that no handle has taken, with the place of our own faults."""
    if isinstance(error, ParergError):
        return one_line(error)
    if isinstance(error, MemoryError):
        return "out of memory: use more nodes"
    if isinstance(error, ImportError | OSError):
        return one_line(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    cause = f"{type(error).__name__}: {one_line(error)}"
    return f"internal error at {place.filename}:{place.lineno}: {cause}"

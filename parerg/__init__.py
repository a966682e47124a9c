"""Density matrices of metals by the Energy Renormalization Group.

Importing the package does not start MPI. The first use of `solve` or of a result's class does.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parerg.dos import dos
from parerg.errors import AccuracyError, InputError, ParergError, Stopped
from parerg.green import green
from parerg.ldos import ldos
from parerg.load import load
from parerg.resume import resume
from parerg.reuse import Reuse
from parerg.self_consistent import self_consistent
from parerg.solve import predict, solve
from parerg.spectra import bands

if TYPE_CHECKING:
    from parerg.driver.system import System
    from parerg.methods.contract import Monitor
    from parerg.result import Result

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "InputError",
    "Monitor",
    "ParergError",
    "Result",
    "Reuse",
    "Stopped",
    "System",
    "bands",
    "dos",
    "green",
    "ldos",
    "load",
    "predict",
    "resume",
    "self_consistent",
    "solve",
]

_NEED_MPI = {
    "Monitor": "parerg.methods.contract",
    "Result": "parerg.result",
    "System": "parerg.driver.system",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_MPI:
        raise AttributeError(f"module 'parerg' has no attribute {name!r}")
    return getattr(import_module(_NEED_MPI[name]), name)

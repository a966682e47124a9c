"""Lattices and supercells, built row by row on each rank.

The names below are imported at their first use, which starts MPI. `geometry` needs none.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parerg.models.cell import Cell, Tiling, supercell
    from parerg.models.disorder import with_disorder
    from parerg.models.lattices import lattice
    from parerg.models.periodic import periodic_supercell

__all__ = ["Cell", "Tiling", "lattice", "periodic_supercell", "supercell", "with_disorder"]

_MODULES = dict.fromkeys(("Cell", "Tiling", "supercell"), "cell") | {
    "lattice": "lattices",
    "periodic_supercell": "periodic",
    "with_disorder": "disorder",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

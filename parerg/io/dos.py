"""The result of `parerg.dos`, and its file, whose layout is in docs/pictures.md. No MPI."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from parerg.methods.contract import Stored

KIND = "dos"
_NUMBERS = (
    "broadening",
    "mu",
    "n",
    "ranks",
    "method",
    "vectors",
    "resumed",
    "seconds",
    "units",
    "warnings",
)
_CURVES = ("energies", "total", "error")
_NAMED_CURVES = ("observables", "observable_errors")


@dataclass(frozen=True, eq=False)
class SpectralDensity:
    """A density of states in electrons per unit energy, the same on all ranks.

    `total[j]` belongs to `energies[j]`, and `error[j]` is its standard error. `observables[name]`
    weights each state by an expectation value, and `observable_errors[name]` is the standard error
    of that. `vectors` counts the random vectors of each k-point and channel, if the `method` has
    any. `mu` is the Fermi level if the caller gave it, since none is computed.
    """

    energies: np.ndarray = field(repr=False)
    total: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    observables: dict[str, np.ndarray] = field(repr=False)
    observable_errors: dict[str, np.ndarray] = field(repr=False)
    broadening: float
    mu: float | None
    n: int
    ranks: int
    method: str
    vectors: int
    resumed: bool
    seconds: dict[str, float]
    units: str | None
    warnings: list[str]
    options: dict[str, Any] = field(repr=False)
    provenance: dict[str, Any] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """Return the object that `parerg dos --json` prints."""
        summary = {name: getattr(self, name) for name in _NUMBERS}
        summary |= {name: getattr(self, name).tolist() for name in _CURVES}
        for group in _NAMED_CURVES:
            summary[group] = {name: curve.tolist() for name, curve in getattr(self, group).items()}
        return summary

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the file's `meta` and its arrays.

        The observables are numbered, since a user's name need not be a valid name in HDF5.
        """
        arrays = {name: getattr(self, name) for name in _CURVES}
        for group in _NAMED_CURVES:
            arrays |= {f"{group}/{k}": a for k, a in enumerate(getattr(self, group).values())}
        meta = {
            KIND: {name: getattr(self, name) for name in _NUMBERS},
            "observables": list(self.observables),
            "options": self.options,
            "provenance": self.provenance,
        }
        return meta, arrays

    @classmethod
    def from_stored(cls, stored: Stored) -> SpectralDensity:
        """Return the inverse of `contents`."""
        meta = stored.meta
        curves: dict[str, Any] = {name: stored.read(name) for name in _CURVES}
        for group in _NAMED_CURVES:
            names = enumerate(meta["observables"])
            curves[group] = {name: stored.read(f"{group}/{k}") for k, name in names}
        return cls(
            **{name: meta[KIND][name] for name in _NUMBERS},
            **curves,
            options=meta["options"],
            provenance=meta["provenance"],
        )


def holds_dos(meta: dict[str, Any]) -> bool:
    """Return whether a file's `meta` is that of a `SpectralDensity`.

    The result of a solve has the same key, for a flag.
    """
    return isinstance(meta.get(KIND), dict)

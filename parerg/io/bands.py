"""Bands along a path: the result, and its file, whose layout is in docs/bands.md. No MPI."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from parerg.methods.contract import Stored

KIND = "bands"
_NUMBERS = ("mu", "n", "ranks", "method", "resumed", "seconds", "units", "warnings", "corners")
_ARRAYS = ("k", "distance", "energies", "first_band")


class ChannelBands(NamedTuple):
    """The bands of one spin."""

    energies: np.ndarray
    first_band: np.ndarray


@dataclass(frozen=True, eq=False)
class Bands:
    """The same on all ranks. docs/bands.md defines each field.

    `energies[i]` ascend at `k[i]`, and `first_band[i]` levels lie below them. They are those of
    all `channels` together.
    """

    mu: float
    k: np.ndarray = field(repr=False)
    distance: np.ndarray = field(repr=False)
    energies: np.ndarray = field(repr=False)
    first_band: np.ndarray = field(repr=False)
    channels: list[ChannelBands] = field(repr=False)
    corners: list[dict[str, Any]]
    n: int
    ranks: int
    method: str
    resumed: bool
    seconds: dict[str, float]
    units: str | None
    warnings: list[str]
    options: dict[str, Any] = field(repr=False)
    provenance: dict[str, Any] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The object that `parerg bands --json` prints."""
        summary = {name: getattr(self, name) for name in _NUMBERS}
        summary |= {name: getattr(self, name).tolist() for name in _ARRAYS}
        if len(self.channels) > 1:
            summary["channels"] = [
                {name: array.tolist() for name, array in channel._asdict().items()}
                for channel in self.channels
            ]
        return summary

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The file's `meta` and its arrays."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for index, channel in enumerate(self.channels):
            arrays |= {f"channels/{index}/{name}": a for name, a in channel._asdict().items()}
        meta = {
            KIND: {name: getattr(self, name) for name in _NUMBERS},
            "channels": len(self.channels),
            "options": self.options,
            "provenance": self.provenance,
        }
        return meta, arrays

    @classmethod
    def from_stored(cls, stored: Stored) -> Bands:
        """The inverse of `contents`."""
        meta = stored.meta
        channels = [
            ChannelBands(*(stored.read(f"channels/{at}/{name}") for name in ChannelBands._fields))
            for at in range(meta["channels"])
        ]
        arrays: dict[str, Any] = {name: stored.read(name) for name in _ARRAYS}
        return cls(
            **{name: meta[KIND][name] for name in _NUMBERS},
            **arrays,
            channels=channels,
            options=meta["options"],
            provenance=meta["provenance"],
        )

"""Bands along a path: the result, and its file, whose layout is in docs/bands.md. No MPI."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

    from parerg.methods.contract import Stored

KIND = "bands"
_NUMBERS = ("mu", "n", "ranks", "method", "resumed", "seconds", "units", "warnings", "corners")


@dataclass(frozen=True, eq=False)
class ChannelBands:
    """The bands of one spin, whose fields are those of `Bands`. It unpacks as the first two."""

    energies: np.ndarray
    first_band: np.ndarray
    observables: dict[str, np.ndarray]
    vectors: np.ndarray | None = None

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.energies, self.first_band))

    def summary(self) -> dict[str, Any]:
        """Return all but the vectors, as JSON."""
        summary = {"energies": self.energies.tolist(), "first_band": self.first_band.tolist()}
        weights = {name: own.tolist() for name, own in self.observables.items()}
        return summary | ({"observables": weights} if weights else {})

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """Return all but the vectors, under their names in a file."""
        arrays = {"energies": self.energies, "first_band": self.first_band}
        arrays |= {f"observables/{at}": own for at, own in enumerate(self.observables.values())}
        return {prefix + name: array for name, array in arrays.items()}

    @classmethod
    def from_stored(cls, stored: Stored, prefix: str, rows: range | None = None) -> ChannelBands:
        """Return the bands that `arrays` gave, with these `rows` of the vectors."""
        names = enumerate(stored.meta.get("observables", ()))
        vectors = None if rows is None else stored.read(f"{prefix}vectors", rows.start, rows.stop)
        return cls(
            stored.read(f"{prefix}energies"),
            stored.read(f"{prefix}first_band"),
            {name: stored.read(f"{prefix}observables/{at}") for at, name in names},
            None if vectors is None else vectors.swapaxes(0, 1),
        )


@dataclass(frozen=True, eq=False)
class Bands:
    """The bands nearest the Fermi level `mu` along a path. docs/bands.md defines each field.

    At the point `k[i]`, the `energies[i]` ascend, and `first_band[i]` eigenvalues lie below them.
    `observables[name][i, j]` is the weight of state j there. These are the nearest of all
    `channels` together. All but the vectors is the same on all ranks.
    """

    mu: float
    k: np.ndarray = field(repr=False)
    distance: np.ndarray = field(repr=False)
    lattice: np.ndarray | None = field(repr=False)
    energies: np.ndarray = field(repr=False)
    first_band: np.ndarray = field(repr=False)
    observables: dict[str, np.ndarray] = field(repr=False)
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
    comm: MPI.Comm | None = field(default=None, repr=False)

    @property
    def vectors(self) -> np.ndarray | None:
        """This rank's rows of the eigenvectors, if they were asked for.

        `vectors[i][:, j]` belongs to `energies[i, j]`. With two spins, each channel has its own.
        """
        if len(self.channels) > 1 and self.channels[0].vectors is not None:
            raise ValueError("each channel has its own vectors: use channels[c].vectors")
        return self.channels[0].vectors

    def gather(self, vectors: np.ndarray) -> np.ndarray:
        """Return all rows of `vectors`, or of those at one point, on every rank. Collective."""
        if self.comm is None:
            return vectors
        from parerg.parallel.comm import joined

        axis = max(vectors.ndim - 2, 0)
        return joined(self.comm, np.ascontiguousarray(vectors.swapaxes(0, axis))).swapaxes(0, axis)

    def summary(self) -> dict[str, Any]:
        """Return the object that `parerg bands --json` prints."""
        summary = self._numbers() | {"k": self.k.tolist(), "distance": self.distance.tolist()}
        summary |= self._of_all().summary()
        if len(self.channels) > 1:
            summary["channels"] = [channel.summary() for channel in self.channels]
        return summary

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the file's `meta`, the arrays that all ranks share, and this rank's vectors."""
        arrays, vectors = {"k": self.k, "distance": self.distance} | self._of_all().arrays(""), {}
        for index, channel in enumerate(self.channels):
            arrays |= channel.arrays(f"channels/{index}/")
            if channel.vectors is not None:
                vectors[f"channels/{index}/vectors"] = channel.vectors.swapaxes(0, 1)
        meta = {
            KIND: self._numbers(),
            "channels": len(self.channels),
            "observables": list(self.observables),
            "options": self.options,
            "provenance": self.provenance,
        }
        return meta, arrays, vectors

    @classmethod
    def from_stored(cls, stored: Stored, rows: range | None = None) -> Bands:
        """Return the bands that `contents` gave, with these `rows` of the vectors."""
        meta, of_all = stored.meta, ChannelBands.from_stored(stored, "")
        # The first files kept the lattice in the provenance.
        lattice = meta[KIND].get("lattice", meta["provenance"].get("lattice"))
        return cls(
            **{name: meta[KIND][name] for name in _NUMBERS},
            k=stored.read("k"),
            distance=stored.read("distance"),
            lattice=None if lattice is None else np.array(lattice),
            energies=of_all.energies,
            first_band=of_all.first_band,
            observables=of_all.observables,
            channels=[
                ChannelBands.from_stored(stored, f"channels/{at}/", rows)
                for at in range(meta["channels"])
            ],
            options=meta["options"],
            provenance=meta["provenance"],
        )

    def _numbers(self) -> dict[str, Any]:
        lattice = None if self.lattice is None else self.lattice.tolist()
        return {name: getattr(self, name) for name in _NUMBERS} | {"lattice": lattice}

    def _of_all(self) -> ChannelBands:
        return ChannelBands(self.energies, self.first_band, self.observables)

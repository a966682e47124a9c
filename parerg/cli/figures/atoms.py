"""A quantity of each orbital, drawn on the atoms or, without positions, against the row number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, QuadMesh
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from parerg.cli.figures.style import BLUE

POINTS = 1000  # more than this along a line are drawn in groups
DISCS = 20_000  # more atoms than this are drawn as the means in a grid
PIXELS = 100  # that grid has about the square of this many cells
SLENDER = 20  # a sample that is so many times longer than wide is drawn as a profile
# Colours and axes span at least this many electrons, or they would magnify the rounding errors
# of uniform populations.
LEAST_RANGE = 0.02
ANGSTROM = "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}"


@dataclass(frozen=True, eq=False)
class View:
    """The atoms as seen along the Cartesian axis in which they extend least.

    `xy` has the longest direction first, and `names` their letters. `atom` is each orbital's.
    """

    xy: np.ndarray
    depth: np.ndarray
    names: tuple[str, str]
    atom: np.ndarray
    spacing: float

    @classmethod
    def of(cls, positions: np.ndarray, atom: np.ndarray) -> View:
        """From the three coordinates of each atom."""
        # Equal extents keep the order x, y, z, whatever their rounding.
        first, second, third = np.argsort(-np.ptp(positions, axis=0).round(6), kind="stable")
        sample = positions[:: 1 + len(positions) // POINTS]
        spacing = float(np.median(KDTree(positions).query(sample, 2)[0][:, 1]))
        names = "xyz"[first], "xyz"[second]
        known = spacing if 0 < spacing < np.inf else 1.0
        return cls(positions[:, [first, second]], positions[:, third], names, atom, known)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From the orbitals to the atoms."""
        return np.bincount(self.atom, values, len(self.xy))

    @property
    def is_line(self) -> bool:
        """Whether a map would be too thin to see."""
        length, width = np.ptp(self.xy, axis=0)
        return bool(SLENDER * width <= length)


def draw_populations(axes: Axes, populations: np.ndarray, view: View | None) -> None:
    """The electrons on each atom. Where the atoms differ in size, those beyond their kind's mean,
    since the species would hide all else."""
    title, label = "Populations", "electrons"
    if view is not None:
        populations, label = view.summed(populations), "electrons per atom"
        sizes = np.unique(view.summed(np.ones(len(view.atom))), return_inverse=True)[1]
        if sizes.any():
            populations -= (np.bincount(sizes, populations) / np.bincount(sizes))[sizes]
            title += ", less the mean of atoms with as many orbitals"
    middle = float(np.median(populations))
    reach = max(float(abs(populations - middle).max()), LEAST_RANGE / 2)
    _draw(axes, populations, view, label, "coolwarm", Normalize(middle - reach, middle + reach))
    if view is None or view.is_line:
        bottom, top = axes.get_ylim()
        spare = max(LEAST_RANGE - (top - bottom), 0) / 2
        axes.set_ylim(bottom - spare, top + spare)
    axes.set_title(title)


def draw_ldos(axes: Axes, ldos: np.ndarray, view: View | None, units: str) -> None:
    """The local density of states at one energy."""
    values = ldos if view is None else view.summed(ldos)
    label = f"electrons per {units or 'unit of energy'}"
    _draw(axes, values, view, label, "viridis", Normalize(0, max(values.max(), 1e-300)))
    if view is None or view.is_line:
        axes.set_ylim(min(1.05 * values.min(), 0), max(1.1 * values.max(), 1e-300))


def _draw(
    axes: Axes, values: np.ndarray, view: View | None, label: str, colours: str, norm: Normalize
) -> None:
    if view is None:
        _profile(axes, 1.0 + np.arange(len(values)), values)
        axes.set(xlabel="orbital", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        return
    axes.set_xlabel(f"${view.names[0]}$ ({ANGSTROM})")
    if view.is_line:
        order = np.argsort(view.xy[:, 0], kind="stable")
        _profile(axes, view.xy[order, 0], values[order])
        axes.set_ylabel(label)
        return
    shown = (_discs if len(values) <= DISCS else _means)(axes, values, view)
    shown.set(cmap=colours, norm=norm)
    axes.set(ylabel=f"${view.names[1]}$ ({ANGSTROM})", aspect="equal")
    axes.set_adjustable("datalim")
    axes.figure.colorbar(shown, ax=axes, label=label, pad=0.02)


def _discs(axes: Axes, values: np.ndarray, view: View) -> EllipseCollection:
    """The nearer atoms cover the farther ones. Many small discs overlap, and leave no holes."""
    order = np.argsort(view.depth, kind="stable")
    few = len(values) <= POINTS
    size = view.spacing * (0.8 if few else 1.6)
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=view.xy[order], offset_transform=axes.transData
    )
    discs.set(array=values[order], edgecolor="0.3", linewidth=0.3 * few, rasterized=not few)
    axes.add_collection(discs, autolim=False)
    axes.update_datalim([view.xy.min(axis=0) - size, view.xy.max(axis=0) + size])
    axes.autoscale_view()
    return discs


def _means(axes: Axes, values: np.ndarray, view: View) -> QuadMesh:
    extent = np.ptp(view.xy, axis=0)
    pixel = max(np.sqrt(extent.prod()) / PIXELS, 2 * view.spacing)  # so that each holds an atom
    bins = np.maximum(extent // pixel, 1).astype(int).tolist()
    counts, (x, y) = np.histogramdd(view.xy, bins)
    sums = np.histogramdd(view.xy, bins, weights=values)[0]
    means = np.ma.masked_where(counts == 0, sums / np.maximum(counts, 1))
    return axes.pcolormesh(x, y, means.T, rasterized=True)


def _profile(axes: Axes, x: np.ndarray, values: np.ndarray) -> None:
    n = len(values)
    if n <= POINTS:
        axes.plot(x, values, ".", color=BLUE, markersize=6 if n < 100 else 3)
        return
    starts = np.arange(POINTS) * n // POINTS
    middle, mean = (np.add.reduceat(y, starts) / np.diff(starts, append=n) for y in (x, values))
    low, high = (pick.reduceat(values, starts) for pick in (np.minimum, np.maximum))
    label = f"range among {round(n / POINTS)} neighbours" if n >= 1.5 * POINTS else "range"
    axes.fill_between(middle, low, high, color=BLUE, alpha=0.3, linewidth=0, label=label)
    axes.plot(middle, mean, color=BLUE, linewidth=1, label="mean")
    axes.legend()

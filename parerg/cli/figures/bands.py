"""The picture of `parerg bands`: lines for the bands, and dots for their weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from parerg.cli.figures.style import BLUE, RED, bracket, colours, plain
from parerg.cli.report import counted
from parerg.io.bands import Bands, ChannelBands

_SPINS = (("first spin", BLUE, "-"), ("second spin", "tab:orange", "--"))
_MOST_NUMBERS = 16  # of the bands that are numbered at the right edge
_LARGEST_DOT = 90  # in square points
# Observables whose weights stay below this, as Mulliken's shares do, are drawn to one scale.
_SHARE = 2.0


def draw(bands: Bands, beside: Callable[[Axes], None] | None = None) -> Figure:
    """Return the figure of the bands, under the problem's description.

    `beside` draws into a narrow panel at the right, whose vertical axis is the bands' E - mu.
    """
    figure = Figure(figsize=(7.5 if beside is None else 9.5, 5.5), layout="constrained")
    if beside is None:
        draw_bands(figure.add_subplot(), bands)
    else:
        left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
        draw_bands(left, bands)
        energies = left.get_ylim()
        beside(right)
        left.set_ylim(energies)
    source = plain(bands.provenance.get("source", "parerg"))
    mu = f"{bands.mu:.8g} {plain(bands.units or '')}".rstrip()
    figure.suptitle(f"{source}\n{counted(bands.n, 'orbital')}, $\\mu$ = {mu}", fontsize="medium")
    return figure


def draw_bands(axes: Axes, bands: Bands) -> None:
    """Draw the bands against the distance along the path, with their weights if they have any."""
    x, channels, legend = bands.distance, bands.channels, []
    for index, channel in enumerate(channels):
        name, colour, dashes = _SPINS[index % 2]
        style: dict[str, Any] = {"color": colour, "linewidth": 1.2, "marker": ".", "markersize": 3}
        if bands.observables:
            style = {"color": "0.35", "linewidth": 0.7}
        line, *_ = axes.plot(*_lines(bands, channel), dashes, **style)
        if len(channels) > 1:
            legend.append((line, name if len(channels) == 2 else f"channel {index + 1}"))
    legend += _draw_weights(axes, bands)
    if legend:
        handles, labels = zip(*legend, strict=True)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncol": min(len(legend), 4)}
        axes.legend(handles, labels, frameon=False, fontsize="small", **place)
    if len(channels) == 1:
        _number_bands(axes, bands.energies[-1] - bands.mu, bands.first_band[-1])
    axes.axhline(0, color=RED, linewidth=1, linestyle="--")
    ticks: dict[float, list[str]] = {}
    for corner in bands.corners:  # The two ends of a jump share their tick.
        ticks.setdefault(x[corner["index"]], []).append(_name(corner))
    axes.set_xticks(list(ticks), ["|".join(names) for names in ticks.values()])
    axes.grid(axis="x", color="0.8")
    axes.margins(x=0 if x[-1] else 0.1)
    axes.set_ylabel(rf"$E - \mu${bracket(plain(bands.units or ''))}")
    if bands.lattice is None and x[-1]:
        axes.set_xlabel("distances as in a cubic cell, since the lattice is not known")


def _lines(bands: Bands, channel: ChannelBands) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances, and a column of E - mu for each band number.

    A line ends, by a NaN, where its band leaves the nearest and where the path jumps.
    """
    numbers = channel.first_band[:, None] + np.arange(channel.energies.shape[1])
    present, column = np.unique(numbers.ravel(), return_inverse=True)
    table = np.full((len(numbers), len(present)), np.nan)
    np.put_along_axis(table, column.reshape(numbers.shape), channel.energies - bands.mu, axis=1)
    jumps = np.array([corner["index"] for corner in bands.corners if "jump" in corner], int)
    return np.insert(bands.distance, jumps, np.nan), np.insert(table, jumps, np.nan, axis=0)


def _draw_weights(axes: Axes, bands: Bands) -> list[tuple[Line2D, str]]:
    """Draw a dot for each state, and return the entries of the legend.

    Each observable has its own sector of the dot, so that none hides another. The sector's area is
    in proportion to the weight, and it is hollow where that is negative.
    """
    energies = np.hstack([channel.energies for channel in bands.channels]) - bands.mu
    x, legend = np.broadcast_to(bands.distance[:, None], energies.shape), []
    weights = {
        name: np.hstack([channel.observables[name] for channel in bands.channels])
        for name in bands.observables
    }
    largest = {name: float(abs(own).max()) for name, own in weights.items()}
    shared = max((size for size in largest.values() if size <= _SHARE), default=0.0)
    angles = 90 + np.linspace(0, 360, len(weights) + 1)
    for index, (name, colour) in enumerate(colours(weights).items()):
        sector = Path.wedge(*angles[index : index + 2]) if len(weights) > 1 else "o"
        areas = _LARGEST_DOT * weights[name] / (max(shared, largest[name]) or 1.0)
        for shown, face, edge in ((areas > 0, colour, "none"), (areas < 0, "none", colour)):
            looks: dict[str, Any] = {
                "marker": sector,
                "facecolors": face,
                "edgecolors": edge,
                "alpha": 0.8,
            }
            if shown.any():
                dots = x[shown], energies[shown], abs(areas[shown])
                axes.scatter(*dots, linewidths=0.8, clip_on=False, **looks)
        entry = Line2D([], [], marker=sector, linestyle="", color=colour, markersize=9)
        ends = weights[name].min().round(12) + 0.0, weights[name].max().round(12) + 0.0
        legend.append((entry, f"{plain(name)}: {ends[0]:.2g} to {ends[1]:.2g}"))
    return legend


def _number_bands(axes: Axes, energies: np.ndarray, first: int) -> None:
    """Bands that lie too close for a label each get one range of numbers."""
    low, high = axes.get_ylim()
    starts = [0]
    for index, energy in enumerate(energies):
        if energy - energies[starts[-1]] > (high - low) / _MOST_NUMBERS:
            starts.append(index)
    groups = np.split(np.arange(len(energies)), starts[1:])
    names = [
        "\N{EN DASH}".join(dict.fromkeys(str(first + 1 + group[end]) for end in (0, -1)))
        for group in groups
    ]
    right = axes.secondary_yaxis("right")
    right.set_yticks([energies[group].mean() for group in groups], names, fontsize="small")
    right.set_ylabel("band number")


def _name(corner: dict[str, Any]) -> str:
    if corner["name"] and corner["name"].lower() in ("g", "gamma"):
        return r"$\Gamma$"
    return plain(corner["name"] or "\n".join(f"{k:.3g}" for k in corner["k"]))

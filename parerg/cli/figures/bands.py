"""The picture of `parerg bands`."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parerg.cli.figures.style import BLUE, RED, bracket, plain
from parerg.cli.report import counted
from parerg.io.bands import Bands

_SPINS = (("first spin", BLUE, "-"), ("second spin", "tab:orange", "--"))
_MOST_NUMBERS = 16  # of the bands that are numbered at the right edge


def draw(bands: Bands) -> Figure:
    """One panel, under the problem's description."""
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    draw_bands(figure.add_subplot(), bands)
    source = plain(bands.provenance.get("source", "parerg"))
    mu = f"{bands.mu:.8g} {plain(bands.units or '')}".rstrip()
    figure.suptitle(f"{source}\n{counted(bands.n, 'orbital')}, $\\mu$ = {mu}", fontsize="medium")
    return figure


def draw_bands(axes: Axes, bands: Bands) -> None:
    """A line joins the energies of one band number. It ends where its band leaves the nearest."""
    x, channels = bands.distance, bands.channels
    for index, (energies, first) in enumerate(channels):
        name, colour, dashes = _SPINS[index % 2]
        name = name if len(channels) == 2 else f"channel {index + 1}"
        numbers = first[:, None] + np.arange(energies.shape[1])
        present, column = np.unique(numbers.ravel(), return_inverse=True)
        table = np.full((len(x), len(present)), np.nan)
        np.put_along_axis(table, column.reshape(numbers.shape), energies - bands.mu, axis=1)
        lines = axes.plot(x, table, dashes, color=colour, linewidth=1.2, marker=".", markersize=3)
        lines[0].set_label(name)
    if len(channels) > 1:
        axes.legend()
    else:
        _number_bands(axes, energies[-1] - bands.mu, first[-1])
    axes.axhline(0, color=RED, linewidth=1, linestyle="--")
    corners = bands.corners
    axes.set_xticks([x[corner["index"]] for corner in corners], list(map(_name, corners)))
    axes.grid(axis="x", color="0.8")
    axes.margins(x=0 if x[-1] else 0.1)
    axes.set_ylabel(rf"$E - \mu${bracket(plain(bands.units or ''))}")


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

"""The picture of `parerg dos`, alone or beside bands."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parerg.cli.figures.style import RED, bracket, colours, plain
from parerg.cli.report import counted
from parerg.io.dos import SpectralDensity

_ERRORS = 2  # standard errors on either side of a curve, which cover the truth 19 times in 20
_FEW = 20  # energies, which are drawn as points too


def draw(dos: SpectralDensity, mu: float | None = None) -> Figure:
    """Return one panel, under the problem's description. `mu` replaces the file's Fermi level."""
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes, units = figure.add_subplot(), plain(dos.units or "")
    _curves(axes, dos, 0.0, upright=True)
    mu = dos.mu if mu is None else mu
    if mu is not None and dos.energies.min() <= mu <= dos.energies.max():
        axes.axvline(mu, color=RED, linewidth=1, linestyle="--", label=rf"$\mu$ = {mu:.6g}")
    axes.set(xlabel=f"$E${bracket(units)}", ylabel=f"electrons per {units or 'unit of energy'}")
    axes.margins(x=0)
    _legend(axes)
    source = plain(dos.provenance.get("source", "parerg"))
    facts = [counted(dos.n, "orbital"), f"broadened by {dos.broadening:g} {units}".rstrip()]
    if dos.vectors:
        facts.append(f"{_ERRORS} standard errors shaded")
    figure.suptitle(f"{source}\n{', '.join(facts)}", fontsize="medium")
    return figure


def draw_beside(axes: Axes, dos: SpectralDensity, mu: float) -> None:
    """Draw with E - mu upward, within the range that the axes share with the bands."""
    low, high = axes.get_ylim()
    shown = (low <= dos.energies - mu) & (dos.energies - mu <= high)
    _curves(axes, dos, mu, upright=False)
    axes.axhline(0, color=RED, linewidth=1, linestyle="--")
    axes.set(ylim=(low, high), xlabel=f"electrons per {plain(dos.units or 'unit of energy')}")
    curves = np.array([dos.total, *dos.observables.values()])[:, shown]
    if curves.any():
        axes.set_xlim(min(1.05 * curves.min(), 0), 1.05 * curves.max())
    _legend(axes)


def _curves(axes: Axes, dos: SpectralDensity, origin: float, upright: bool) -> None:
    order = np.argsort(dos.energies)
    energies = dos.energies[order] - origin
    curves = [("total", "black", dos.total, dos.error)] + [
        (name, colour, dos.observables[name], dos.observable_errors[name])
        for name, colour in colours(dos.observables).items()
    ]
    for name, colour, values, errors in curves:
        middle, reach = values[order], _ERRORS * errors[order]
        points = (energies, middle) if upright else (middle, energies)
        marker = "." if len(energies) <= _FEW else ""
        # A legend leaves out a label that begins with an underscore.
        axes.plot(*points, color=colour, linewidth=1.2, marker=marker, label=f" {plain(name)}")
        if dos.vectors:
            fill = axes.fill_between if upright else axes.fill_betweenx
            fill(energies, middle - reach, middle + reach, color=colour, alpha=0.25, linewidth=0)
    if upright and min(curve[2].min() for curve in curves) >= -0.01 * dos.total.max():
        axes.set_ylim(bottom=0)


def _legend(axes: Axes) -> None:
    if len(axes.get_legend_handles_labels()[1]) > 1:
        axes.legend(fontsize="small")

"""The panels for the result of `parerg solve`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parerg.cli.figures.atoms import View, draw_ldos, draw_populations
from parerg.cli.figures.style import BLUE, RED, bracket, plain
from parerg.cli.report import counted
from parerg.io.sites import ATOM, POSITIONS, Sites
from parerg.io.stored import StoredFile

_DECADES = 8  # of the zoom toward mu, at most
_THINNEST_GAP = 1e-3  # of the spectrum. A thinner one is less than a pixel wide.
_MOST_MAPS = 6  # Of more energies, evenly spaced ones are drawn.


def draw(result: StoredFile, sites: Sites | None = None) -> Figure:
    """Return the figure of a result. `sites` take the place of the file's own atoms.

    Its panels are the density of states, whole and near mu, then the convergence and the
    populations, and last the maps of the local density of states.
    """
    summary, units = result.meta["summary"], plain(result.meta["units"] or "")
    has_dos, view = "dos/edges" in result, _view(result, sites)
    energies = result.read("ldos/energies") if "ldos/energies" in result else np.zeros(0)
    maps = np.linspace(0, len(energies) - 1, min(len(energies), _MOST_MAPS)).round().astype(int)
    rows = has_dos + 1 + (len(maps) + 1) // 2
    figure = Figure(figsize=(11, 0.5 + 3.5 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2)
    panels = (figure.add_subplot(grid[at]) for at in range(2 * rows))
    scale = None
    if has_dos:
        edges, values = result.read("dos/edges"), result.read("dos/values")
        whole, near = next(panels), next(panels)
        _whole_band(whole, edges, values, summary["mu"])
        _near_mu(near, edges - summary["mu"], values)
        whole.set(xlabel=f"$E${bracket(units)}")
        whole.set(ylabel=f"electrons per {units or 'unit of energy'}")
        near.set(xlabel=rf"$E - \mu${bracket(units)}")
        scale = float(values @ np.diff(edges)) * float(np.ptp(edges)) / 2  # g n dE
    levels = next(panels)
    _convergence(levels, summary, scale and scale * result.meta["options"]["tol"])
    levels.set_ylabel(f"error of the band energy{bracket(units)}")
    draw_populations(next(panels), result.read("populations"), view)
    ldos = result.read("ldos/values") if len(maps) else np.zeros((0, 0))
    for index, axes in zip(maps, panels, strict=False):
        draw_ldos(axes, ldos[:, index], view, units)
        offset, width = energies[index] - summary["mu"], summary["ldos"]["broadening"]
        axes.set_title(
            rf"LDOS at {_shown(energies[index], width, 6)} {units} ($\mu$ {offset:+.3g}), "
            f"broadened by {width:g}"
        )
    source = plain(result.meta["provenance"].get("source", "parerg"))
    energy = f"band energy {summary['band_energy']:.12g} {units}".rstrip()
    state = "" if summary["converged"] else ", NOT CONVERGED"
    orbitals = counted(summary["n"], "orbital")
    figure.suptitle(f"{source}\n{orbitals}, {summary['method']}, {energy}{state}")
    return figure


def _shown(energy: float, scale: float, digits: int = 8) -> str:
    """Return an energy for a label. What is only the rounding of `scale` is shown as 0."""
    return f"{energy:.{digits}g}" if abs(energy) > 1e-10 * scale else "0"


def _view(result: StoredFile, sites: Sites | None) -> View | None:
    if sites is not None:
        arrays = sites.arrays()
        return View.of(arrays[POSITIONS], arrays[ATOM])
    return View.of(result.read(POSITIONS), result.read(ATOM)) if POSITIONS in result else None


def _whole_band(axes: Axes, edges: np.ndarray, values: np.ndarray, mu: float) -> None:
    # The narrow bins near mu resolve single states, whose height would flatten all the rest.
    electrons = np.concatenate([[0], np.cumsum(values * np.diff(edges))])
    grid = np.linspace(edges[0], edges[-1], 81)
    coarse = edges[np.unique(np.searchsorted(edges, grid).clip(max=len(edges) - 1))]
    tallest = (np.diff(np.interp(coarse, edges, electrons)) / np.diff(coarse)).max()
    # Joining bins must not fill a gap.
    gaps = edges[np.flatnonzero(np.diff(np.r_[0, values == 0, 0]))].reshape(-1, 2)
    coarse = np.union1d(coarse, gaps[np.diff(gaps).ravel() > _THINNEST_GAP * np.ptp(edges)])
    heights = np.diff(np.interp(coarse, edges, electrons)) / np.diff(coarse)
    _staircase(axes, coarse, heights, mu)
    axes.set(title="Density of states", ylim=(0, 1.2 * min(heights.max(), 2 * tallest)))
    axes.legend(loc="upper center", ncols=2)


def _near_mu(axes: Axes, offsets: np.ndarray, values: np.ndarray) -> None:
    reach = np.abs(offsets).max()
    finest = max(np.sort(np.abs(offsets))[:2].max(), reach * 10.0**-_DECADES)
    _staircase(axes, offsets, values, 0.0)
    axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(finest)))
    axes.xaxis.get_major_locator().set_params(numticks=9)
    axes.set(title=r"The same, on a logarithmic scale about $\mu$", xlim=(-reach, reach))


def _staircase(axes: Axes, edges: np.ndarray, values: np.ndarray, mu: float) -> None:
    axes.stairs(
        values, np.minimum(edges, mu), fill=True, color=BLUE, alpha=0.3, label=r"below $\mu$"
    )
    axes.stairs(values, edges, color=BLUE)
    axes.axvline(
        mu, color=RED, linewidth=1, linestyle="--", label=rf"$\mu$ = {_shown(mu, np.ptp(edges))}"
    )


def _convergence(axes: Axes, summary: dict[str, Any], allowed: float | None) -> None:
    """The error before the first level and after each.

    Until the last level, the error is what the later ones go on to add. After the last, which ends
    the sum, it is the run's own estimate.
    """
    levels, estimate = summary["levels"], summary["error_estimate"]
    missing = abs(np.cumsum([level["contribution"] for level in reversed(levels)])[::-1])
    errors = np.append(missing, estimate or 0.0)
    errors[errors == 0] = np.nan
    after = np.arange(-1, len(levels))
    label = "what the later levels add"
    axes.plot(after, errors, "o-", color=BLUE, markevery=slice(len(levels)), label=label)
    if estimate:
        label = f"estimate for the result, {estimate:.1e}"
        axes.plot(after[-1], estimate, "*", color=BLUE, markersize=13, label=label)
    if allowed and estimate is not None:
        label = f"what the tolerance allows, {allowed:.1e}"
        axes.axhline(allowed, color=RED, linewidth=1, linestyle="--", label=label)
    if not np.isnan(errors).all():
        axes.set_yscale("log")
    axes.legend(loc="best")
    shown = range(len(levels) - 1, -1, -1 - len(levels) // 11)
    names = [f"{index}\n{levels[index]['dim']}" for index in shown]
    axes.set_xticks([-1, *shown], ["start", *names])
    axes.set(title="Convergence", xlabel="last level done, and its dimension")
    axes.set_xlim(-1.5, len(levels) - 0.5)

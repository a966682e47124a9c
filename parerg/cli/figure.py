"""The panels of `parerg plot`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parerg.cli.report import counted
from parerg.io.stored import StoredFile

_POINTS = 1000  # more orbitals than this are drawn in groups
_DECADES = 8  # of the zoom toward mu, at most
_BLUE, _RED = "tab:blue", "tab:red"


def draw(result: StoredFile) -> Figure:
    """The density of states, whole and near mu; the levels; the populations."""
    summary, units = result.meta["summary"], _plain(result.meta["units"] or "")
    bracket = f" ({units})" if units else ""
    has_dos = "dos/edges" in result
    figure = Figure(figsize=(11, 7.5 if has_dos else 4), layout="constrained")
    *upper, (left, right) = figure.subplots(1 + has_dos, 2, squeeze=False)
    if has_dos:
        edges, values = result.read("dos/edges"), result.read("dos/values")
        whole, near = upper[0]
        _whole_band(whole, edges, values, summary["mu"])
        _near_mu(near, edges - summary["mu"], values)
        whole.set(xlabel=f"$E${bracket}", ylabel=f"electrons per {units or 'unit of energy'}")
        near.set(xlabel=rf"$E - \mu${bracket}")
    _levels(left, summary)
    left.set_ylabel(f"|contribution to the band energy|{bracket}")
    _populations(right, result.read("populations"))
    source = _plain(result.meta["provenance"].get("source", "parerg"))
    energy = f"band energy {summary['band_energy']:.12g} {units}".rstrip()
    state = "" if summary["converged"] else ", NOT CONVERGED"
    orbitals = counted(summary["n"], "orbital")
    figure.suptitle(f"{source}\n{orbitals}, {summary['method']}, {energy}{state}")
    return figure


def _plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for a formula."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (printable if len(printable) <= 100 else f"{printable[:97]}...").replace("$", r"\$")


def _whole_band(axes: Axes, edges: np.ndarray, values: np.ndarray, mu: float) -> None:
    # The narrow bins near mu resolve single levels, whose height would flatten all the rest.
    electrons = np.concatenate([[0], np.cumsum(values * np.diff(edges))])
    grid = np.linspace(edges[0], edges[-1], 81)
    coarse = edges[np.unique(np.searchsorted(edges, grid).clip(max=len(edges) - 1))]
    heights = np.diff(np.interp(coarse, edges, electrons)) / np.diff(coarse)
    _staircase(axes, coarse, heights, mu)
    axes.set(title="Density of states", ylim=(0, 1.2 * heights.max()))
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
        values, np.minimum(edges, mu), fill=True, color=_BLUE, alpha=0.3, label=r"below $\mu$"
    )
    axes.stairs(values, edges, color=_BLUE)
    axes.axvline(mu, color=_RED, linewidth=1, linestyle="--", label=rf"$\mu$ = {mu:.8g}")


def _levels(axes: Axes, summary: dict[str, Any]) -> None:
    levels = summary["levels"]
    sizes = np.abs([level["contribution"] for level in levels])
    axes.plot(np.where(sizes > 0, sizes, np.nan), "o-", color=_BLUE)
    if estimate := summary["error_estimate"]:
        axes.axhline(estimate, color=_RED, linewidth=1, linestyle="--", label="error estimate")
        axes.legend()
    if estimate or sizes.any():
        axes.set_yscale("log")
    shown = range(0, len(levels), 1 + len(levels) // 11)
    axes.set_xticks(shown, [f"{index}\n{levels[index]['dim']}" for index in shown])
    axes.set(title="Convergence by level", xlabel="level and its dimension")
    axes.set_xlim(-0.5, max(len(levels), 1) - 0.5)


def _populations(axes: Axes, populations: np.ndarray) -> None:
    n = len(populations)
    if n <= _POINTS:
        axes.plot(1 + np.arange(n), populations, ".", color=_BLUE, markersize=6 if n < 100 else 3)
    else:
        starts = np.arange(_POINTS) * n // _POINTS
        counts = np.diff(starts, append=n)
        middle = starts + (counts + 1) / 2
        low, high = (pick.reduceat(populations, starts) for pick in (np.minimum, np.maximum))
        label = f"range among {round(n / _POINTS)} neighbours" if n >= 1.5 * _POINTS else "range"
        axes.fill_between(middle, low, high, color=_BLUE, alpha=0.3, linewidth=0, label=label)
        mean = np.add.reduceat(populations, starts) / counts
        axes.plot(middle, mean, color=_BLUE, linewidth=1, label="mean")
        axes.legend()
    # Left to itself, the axis would magnify the rounding errors of uniform populations.
    bottom, top = axes.get_ylim()
    spare = max(0.02 - (top - bottom), 0) / 2
    axes.set(title="Populations", xlabel="orbital", ylabel="electrons")
    axes.set_ylim(bottom - spare, top + spare)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

"""The pictures of `parerg paper`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parerg.methods.paper.table1 import BETA0, Q
from parerg.numerics.occupations import fermi

_BETAS = BETA0 * Q ** np.arange(3)
_LINEAR = 1e-3  # the energy axis is logarithmic beyond this distance from mu
_ENERGY = _LINEAR * np.sinh(np.linspace(-1, 1, 1001) * np.arcsinh(2 / _LINEAR))
_RHO = [fermi(_ENERGY, 0.0, 1 / beta) for beta in _BETAS]


def steps() -> Figure:
    """The paper's Figure 1: rho_n and Delta_n against energy."""
    return _above_deltas(_RHO, r"$\rho_n$", "Each level sharpens the Fermi step")


def windows() -> Figure:
    """The paper's Figure 2: G_n and Delta_n against energy."""
    title = r"$G_n$ covers the energies at which $\Delta_{n+1}$ acts"
    return _above_deltas([rho * (1 - rho) for rho in _RHO], r"$G_n / \beta_n$", title)


def errors(rows: list[dict[str, Any]], methods: dict[str, str]) -> Figure:
    """The relative error of the energy against size, as published and as found."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    sizes, exact = [row["n"] for row in rows], np.array([row["ours"]["exact"] for row in rows])

    def line(source: str, key: str, style: str, **options: Any) -> None:
        energies = np.array([row[source][key] for row in rows], dtype=float)
        error = np.maximum(abs(energies / exact - 1), np.finfo(float).eps)
        axes.semilogy(sizes, error, style, markersize=4, **options)

    line("published", "erg", "s--", color="C0", fillstyle="none", label="paper ERG")
    line("published", "hf", "s--", color="C1", fillstyle="none", label="paper HF")
    for index, (method, label) in enumerate(methods.items()):
        line("ours", method, "o-", color=f"C{index}", label=label)
    axes.set(xlabel="sites $N$", ylabel="|relative error of the energy|", title="Table 1")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.grid(alpha=0.3)
    return figure


def _above_deltas(curves: list[np.ndarray], label: str, title: str) -> Figure:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    upper, lower = figure.subplots(2, 1, sharex=True)
    _curves(upper, curves, label)
    _curves(lower, list(np.diff(_RHO, axis=0, prepend=0)), r"$\Delta_n$")
    upper.set_title(title)
    upper.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    lower.set_xscale("symlog", linthresh=_LINEAR, linscale=0.4)
    lower.set(xlabel=r"$E - \mu$", xlim=(-2, 2))
    return figure


def _curves(axes: Axes, curves: list[np.ndarray], label: str) -> None:
    for n, (beta, curve) in enumerate(zip(_BETAS, curves, strict=True)):
        axes.plot(_ENERGY, curve, label=rf"$n = {n}$, $\beta = {beta:g}$")
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)

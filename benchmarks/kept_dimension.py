"""The plot in docs/method.md: the error on a chain against the dimension that level 1 keeps.

python -m benchmarks.kept_dimension [PICTURE]
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

from parerg import solve
from parerg.cli.report import table
from parerg.models import lattice
from parerg.parallel.runtime import MPI

SITES, MU = 1024, 2.0005
ONE_BLOCKING = {"beta0": 20, "order": 400, "max_levels": 1}
CUTS = [{"cut": 10.0**-digits, **ONE_BLOCKING} for digits in np.arange(1, 6.1, 0.5)]
TOLERANCES = [{"tol": 10.0**-digits} for digits in range(4, 13, 2)]
RUNS = {"erg": CUTS, "mean-field": CUTS, "feshbach": CUTS, "folded": TOLERANCES}
STYLES = {"erg": "s:", "mean-field": "^:", "feshbach": "o-", "folded": "D"}


def measure(method: str, options: dict[str, float]) -> tuple[int, int, float, float]:
    """Level 0's order, the kept dimension, and the errors in E - mu N (relative) and in rho."""
    H = lattice(f"chain:{SITES}", MPI.COMM_SELF)
    result = solve(H, mu=MU, spin_degeneracy=1, method=method, comm=H.comm, **options)
    sites = np.arange(1, SITES + 1)
    waves = np.pi * sites / (SITES + 1)
    waves = waves[2 - 2 * np.cos(waves) < MU]
    vectors = np.sqrt(2 / (SITES + 1)) * np.sin(np.outer(sites, waves))
    exact = np.sum(2 - 2 * np.cos(waves) - MU)
    row, column, rho = result.density.entries()
    return (
        result.levels[0].order,
        result.levels[1].dim,
        abs((result.band_energy - MU * result.electrons) / exact - 1),
        abs(rho - (vectors @ vectors.T)[row, column]).max(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture", nargs="?", default="docs/images/kept-dimension.png")
    picture = parser.parse_args().picture
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True)
    rows = []
    for method, runs in RUNS.items():
        found = [measure(method, options) for options in runs]
        for options, (order, kept, *errors) in zip(runs, found, strict=True):
            setting = options.get("cut") or options["tol"]
            figures = (f"{error:.1e}" for error in errors)
            rows.append([method, f"{setting:.0e}", f"{order}", f"{kept}", *figures])
        _, kept, *curves = np.transpose(found)
        for axes, curve in zip(panels, curves, strict=True):
            axes.semilogy(kept, curve, STYLES[method], fillstyle="none", label=method)
    labels = r"relative error of $E - \mu N$", r"largest error in $\rho$ on the pattern of $H$"
    for axes, label in zip(panels, labels, strict=True):
        axes.set(xlabel=f"dimension of level 1, out of {SITES}", ylabel=label)
        axes.grid(alpha=0.3)
    panels[0].legend()
    print(table(("method", "cut or tol", "order", "kept", "energy", "rho"), rows))
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main()

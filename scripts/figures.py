"""Draws the figures of docs/folded.md and docs/poles.md from the methods' own functions.

python scripts/figures.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parerg.linalg.selinv.ordering import Ordering
from parerg.methods.folded.error import Thresholds
from parerg.methods.folded.filters.window import WIDTH, Window
from parerg.methods.poles.levels import groups
from parerg.models import lattice
from parerg.numerics.rational import PoleSum
from parerg.numerics.rational_step import step
from parerg.parallel.runtime import MPI

TOL = 1e-8
SIDE, CUTS = 48, 5  # of the lattice, and the generations of separators that are coloured
WINDOW = 1e-3  # its half width, over dE


def folded() -> Figure:
    """X and G of three levels."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    steps, windows = figure.subplots(1, 2, sharex=True)
    energy = np.linspace(-0.25, 0.25, 2001)
    window, position = Window(Thresholds(TOL, TOL).step, 0.0, 0.3), energy
    for level in range(3):
        x = window(position)
        steps.plot(energy, x, label=f"level {level}")
        windows.plot(energy, 1 - x * x)
        window, position = window.child(0.0, WIDTH), np.arcsin(np.clip(x, -1, 1))
    steps.set(xlabel="(E - μ) / ΔE", title="The step X")
    windows.set(xlabel=steps.get_xlabel(), title="G, whose range is the next level's space")
    steps.legend()
    return figure


def generations() -> np.ndarray:
    """For each site of a square lattice, the number of cuts before the one that it lies on."""
    tree = Ordering.of(lattice(f"square:{SIDE}x{SIDE}", MPI.COMM_SELF)).loads(1).outline
    first, depth = tree.subtrees()[0], np.zeros(len(tree.parent))
    fronts = np.arange(len(depth)) - first + 1  # in each subtree
    for f in reversed(range(len(depth) - 1)):
        # A front that holds nearly all of its parent's subtree continues the parent's separator.
        depth[f] = depth[tree.parent[f]] + (fronts[f] < 0.85 * fronts[tree.parent[f]])
    found = np.empty(SIDE * SIDE)
    found[tree.order] = np.repeat(depth, tree.pivots)
    return found.reshape(SIDE, SIDE)


def poles() -> Figure:
    """The separators, the poles of each level, and the error that is left after each."""
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    sample, plane, errors = figure.subplots(1, 3)
    sample.imshow(generations(), cmap="magma", vmin=0, vmax=CUTS)
    sample.set(title="Separators, darker if later", xticks=[], yticks=[])
    r, x = step(WINDOW, 1.0, 0.04 * np.sqrt(TOL), 0.5 * TOL), np.geomspace(WINDOW / 30, 1, 2000)
    for level, group in enumerate(groups(len(r.poles))):
        plane.semilogy(r.poles[group].real, r.poles[group].imag, "o", label=f"level {level}")
        so_far = PoleSum(r.poles[: group.stop], r.weights[: group.stop])
        errors.loglog(x, abs(so_far(-x) - 1), linewidth=1)
    plane.set(title="Poles", xlabel="Re (z - c) / ΔE", ylabel="Im z / ΔE")
    plane.legend()
    errors.axvspan(x[0], WINDOW, color="0.9")
    errors.text(1.3 * x[0], 1e-9, "window")
    errors.set(title="Error of the step after each level", xlabel="(c - e) / ΔE")
    errors.set(xlim=x[[0, -1]], ylim=(1e-10, 2))
    return figure


if __name__ == "__main__":
    for draw in (folded, poles):
        draw().savefig(Path(*sys.argv[1:] or ["docs/images"], f"{draw.__name__}.png"), dpi=100)

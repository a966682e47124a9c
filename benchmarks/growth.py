"""The plot in docs/performance.md: time against size on one rank, for all methods and PEXSI.

python -m benchmarks.growth [PICTURE]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys

from matplotlib.figure import Figure

from benchmarks.cases import rows
from benchmarks.measure_one import launched, measure
from benchmarks.yardstick import PEXSI, yardstick

DIMENSIONS = {"chain": 1, "square": 2, "cubic": 3}
SIDES = {
    "chain": {
        "poles": [4**k for k in range(5, 12)],
        "folded": [4**k for k in range(5, 11)],
        "dense": [1024, 2048, 4096],
    },
    "square": {
        "poles": [32, 64, 128, 256, 512, 1024],
        "folded": [32, 64, 128],
        "dense": [32, 45, 64],
    },
    "cubic": {"poles": [10, 16, 24, 32, 40], "folded": [10, 16, 24], "dense": [10, 13, 16]},
}
PAPER = ("erg", "mean-field", "feshbach")
STYLES = {"poles": "o-", "folded": "s-", "dense": "k^-"}


def main(picture: str = "docs/images/time.png") -> None:
    """Print every point, and draw them."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    panels = dict(zip(SIDES, figure.subplots(1, 3, sharey=True), strict=True))
    for kind, axes in panels.items():
        for method, sides in SIDES[kind].items():
            names = [f"{kind}:" + "x".join([str(side)] * DIMENSIONS[kind]) for side in sides]
            seconds = [measure(name, 1, method)["seconds"] for name in names]
            print(method, *(f"{n} {s:.3g} s," for n, s in zip(names, seconds, strict=True)))
            axes.loglog(list(map(rows, names)), seconds, STYLES[method], label=method)
        name = next(name for name in reversed(PEXSI) if name.startswith(kind))
        axes.loglog(rows(name), PEXSI[name] * yardstick(name), "r*", ms=13, label="PEXSI, mu given")
        axes.set(title=kind, xlabel="orbitals")
        axes.grid(alpha=0.3)
    for method, (sizes, seconds) in launched(__spec__.name, 1, ["--paper"]).items():
        panels["chain"].loglog(sizes, seconds, ".:", label=f"{method}, coarse")
    panels["chain"].set(ylabel="seconds on one core")
    panels["square"].legend(*panels["chain"].get_legend_handles_labels(), fontsize="x-small")
    figure.savefig(picture, dpi=100)


def paper() -> None:
    """Print the sizes and times of the paper's methods as JSON. It starts MPI, so it runs apart."""
    import json

    from benchmarks import paper_scaling

    sizes = [256, 512, 1024]
    paper_scaling.measure("erg", 64)  # loads the modules
    times = {method: [paper_scaling.measure(method, n)[0] for n in sizes] for method in PAPER}
    print(json.dumps({method: (sizes, seconds) for method, seconds in times.items()}))


if __name__ == "__main__":
    paper() if sys.argv[1:] == ["--paper"] else main(*sys.argv[1:])

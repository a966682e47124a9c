"""The speed table of docs/performance.md. Run it on an idle machine with two cores or more.

    python -m benchmarks [targets] [scaling] [parallel] [phases] [others] [auto] [plot]

Every answer is checked. All but `plot`, which redraws docs/images/time.png, run by default.
A ratio is that of the median turn, and in brackets that of the fastest times.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import statistics
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from benchmarks import cases, two_ranks
from benchmarks.measure_one import measure

CHAIN, WIRE, SHEET, CUBE = "chain:65536", "square:16384x4", "square:128x128", "cubic:24x24x24"
SMALL, LONG = "square:64x64", "chain:1048576"
OTHERS = "sheet:64x64", "ribbon:2048x8", "disordered-ring:4096x3", "overlap:65536"
CURVES = {
    "chain": [f"chain:{4**k}" for k in range(5, 9)],
    "wire, 4 wide": [f"square:{4**k}x4" for k in (4, 5, 6)],
    "square": [f"square:{side}x{side}" for side in (24, 32, 44, 64)],
    "cubic": [f"cubic:{side}x{side}x{side}" for side in (10, 13, 16)],
}

Case = tuple[str, int, str]  # the name, the ranks and the method


class Comparison(NamedTuple):
    """One case's time over another's: the `median` of the turns, and in each one's `fastest`.

    Other users of a machine only ever add time, and twice as often on two cores as on one.
    """

    found: dict[str, Any]
    median: float
    fastest: float


def measured(name: str, ranks: int, method: str) -> dict[str, Any]:
    """A new measurement. A short case counts with the median of three solves."""
    sizes = cases.sizes_of(name)
    short = np.prod(sizes) <= (10**5 if len(sizes) == 1 else 4096)
    return measure(name, ranks, method, 3 if short else 1)


@cache
def run(name: str, method: str) -> dict[str, Any]:
    """The one measurement on one rank that all tables share."""
    return measured(name, 1, method)


def compared(first: Case, second: Case, turns: int) -> Comparison:
    """The cases take turns, since a machine's speed can drift by more than they differ."""
    runs = [(measured(*first), measured(*second)) for _ in range(turns)]
    times = np.array([[found["seconds"] for found in turn] for turn in runs])
    ratios, fastest = times[:, 0] / times[:, 1], times.min(axis=0)
    middle = np.argsort(ratios)[turns // 2]
    return Comparison(runs[middle][0], ratios[middle], fastest[0] / fastest[1])


def seconds(name: str, method: str = "folded") -> float:
    """The time of the solve, without start-up."""
    return run(name, method)["seconds"]


def gigabytes(found: dict[str, Any]) -> float:
    """The sum of the ranks' peak resident memory."""
    return sum(rank["peak"] for rank in found["by_rank"]) / 1e9


def timed(work: Callable[[], object]) -> float:
    """Its wall-clock seconds."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def yardstick(name: str) -> float:
    """Y: the median time of five sparse LU factorisations of the shifted matrix."""
    H = cases.problem(name)[0]
    shifted = sparse.csc_matrix(H - (2 + 0.01j) * sparse.identity(H.shape[0]))
    settings = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    return statistics.median(timed(lambda: splu(shifted, **settings)) for _ in range(5))


@cache
def lapack(name: str) -> float:
    """The seconds of LAPACK's divide-and-conquer diagonalisation."""
    H = cases.problem(name)[0].toarray()
    return timed(lambda: linalg.eigh(H, driver="evd"))


def row(label: str, found: dict[str, Any], ratio: str) -> None:
    """One line of a table."""
    figures = (
        f"{found['seconds']:8.2f} s {gigabytes(found):6.2f} GB  error {found['error']:.0e} tol"
    )
    print(f"{label:34}{figures}  {ratio}", flush=True)


def targets() -> None:
    """The lattices on which other solvers have been timed."""
    for name in (CHAIN, WIRE, SHEET, CUBE):
        before, _ = yardstick(name), run(name, "folded")
        Y = (before + yardstick(name)) / 2
        row(name, run(name, "folded"), f"{seconds(name) / Y:.0f} Y, Y = {Y:.4f} s")
    row(SMALL, run(SMALL, "folded"), f"{lapack(SMALL) / seconds(SMALL):.1f} times as fast as eigh")


def scaling() -> None:
    """Two ranks against one, and what the machine gives to two solves that share nothing."""
    for name, half, turns in ((CHAIN, "chain:32768", 31), (WIRE, "square:8192x4", 9)):
        alone, *others = two_ranks.laps(name, half, turns)
        for label, spent in zip((name, f"{half} twice"), others, strict=True):
            one, two = alone.sum(axis=1), spent.sum(axis=1)
            print(
                f"{label:34}{two.min():8.2f} s at best, {np.median(one / two):.2f}"
                f" ({one.min() / two.min():.2f}) times as fast as on one rank,"
                f" {alone.min(axis=0).sum() / spent.min(axis=0).sum():.2f} by the best laps",
                flush=True,
            )


def parallel() -> None:
    """Large and shuffled cases on two ranks."""
    found, median, fastest = compared((SHEET, 2, "folded"), (SHEET, 1, "folded"), 3)
    row(SHEET, found, f"{1 / median:.2f} ({1 / fastest:.2f}) times as fast as on one rank")
    found, median, fastest = compared((LONG, 2, "folded"), (CHAIN, 2, "folded"), 3)
    row(LONG, found, f"{median / 16:.2f} ({fastest / 16:.2f}) times {CHAIN}'s time per site")
    for name, turns in ((CHAIN, 5), (LONG, 3), (WIRE, 3)):
        mixed = "shuffled:" + name.split(":")[1]
        found, median, fastest = compared((mixed, 2, "folded"), (name, 2, "folded"), turns)
        row(mixed, found, f"{median:.2f} ({fastest:.2f}) times the ordered one's time")


def phases() -> None:
    """Each phase's share of the time and its rate, from PETSc's log."""
    A = np.random.default_rng(0).random((2000, 2000))
    B = A.copy()
    print(f"dgemm: {2 * 2000**3 / min(timed(lambda: A @ B) for _ in range(3)) / 1e9:.0f} Gflop/s")
    for name in (CHAIN, WIRE, SHEET, CUBE):
        log = {
            phase: pair
            for phase, pair in run(name, "folded")["by_rank"][0]["phases"].items()
            if pair[0]
        }
        total = sum(spent for spent, _ in log.values())
        parts = [
            f"{phase} {t / total:.0%} ({flops / t / 1e9:.0f})" for phase, (t, flops) in log.items()
        ]
        print(f"{name}, share of the time (Gflop/s):", ", ".join(parts), flush=True)


def others() -> None:
    """Lattices that are not hypercubic, clean or orthonormal."""
    for name in OTHERS:
        found = run(name, "folded")
        dims = ", ".join(str(level["dim"]) for level in found["levels"])
        row(name, found, f"{1e6 * found['seconds'] / found['n']:.0f} us a site, levels {dims}")


def auto() -> None:
    """`auto` against the better method. Above 4096 rows, `dense` is taken to be the slower."""
    for name in ("chain:512", "square:24x24", "square:36x36", "cubic:12x12x12", SMALL, CHAIN, WIRE):
        methods = ("folded", "dense")[: 1 + (np.prod(cases.sizes_of(name)) <= 4096)]
        better = min(methods, key=partial(seconds, name))
        found, ratio, _ = compared((name, 1, "auto"), (name, 1, better), 3 if name == WIRE else 5)
        row(f"{name}, auto", found, f"{found['method']}, {ratio:.2f} times {better}'s time")


def plot() -> None:
    """Time against n on one rank."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, names in CURVES.items():
        axes.loglog(
            [run(name, "folded")["n"] for name in names],
            list(map(seconds, names)),
            "o-",
            label=label,
        )
    dense = CURVES["square"][:3]
    axes.loglog(
        [run(name, "folded")["n"] for name in dense],
        list(map(lapack, dense)),
        "ks--",
        label="LAPACK eigh",
    )
    axes.set(xlabel="n", ylabel="seconds on one core", title="folded, tol = 1e-8, half filling")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "time.png", dpi=100)


PARTS = {part.__name__: part for part in (targets, scaling, parallel, phases, others, auto, plot)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or list(PARTS)[:-1]:
        print(f"== {chosen}", flush=True)
        PARTS[chosen]()

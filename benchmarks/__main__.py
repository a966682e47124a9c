"""The tables of docs/performance.md. Run it on an idle machine with two cores or more.

    python -m benchmarks [cases] [phases] [variants] [parallel] [auto] [small] [million] [portable]

The first six run by default. Every answer is checked.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import subprocess
import sys
from functools import cache
from typing import Any

import numpy as np

from benchmarks import two_ranks
from benchmarks.cases import MATERIALS
from benchmarks.measure_one import measure
from benchmarks.yardstick import PEXSI, timed, yardstick

LATTICES = CHAIN, WIRE, SQUARE, CUBE = tuple(PEXSI)[:4]
CASES = [name for name in PEXSI if name not in MATERIALS or MATERIALS[name].is_here]
CASES.append("orbitals:40x40")
VARIANTS = "shuffled", "irregular", "half", "complex", "warm"
SMALL = "chain:512", "square:24x24", "square:36x36", "cubic:12x12x12", "orbitals:12x12"
SMALL += "orbitals:20x20", "square:64x64", "cubic:16x16x16,warm"
TURNS = 3
HOPELESS = 5  # A method that is predicted to take this many times longer than `auto` is not run.


@cache
def run(name: str, method: str = "auto") -> dict[str, Any]:
    """The one measurement on one rank that all tables share. The longest cases take one turn."""
    return measure(name, 1, method, 1 if name == "SIESTA sheet" else TURNS)


def row(label: str, found: dict[str, Any], remark: str) -> None:
    """One line of a table."""
    peak = sum(rank["peak"] for rank in found["by_rank"]) / 1e9
    figures = f"{found['seconds']:8.3f} s {peak:5.2f} GB  error {found['error']:.2f} tol"
    print(f"{label:26}{found['n']:8}{figures}  {remark}", flush=True)


def cases() -> None:
    """The default method on one rank, in units of the yardstick."""
    for name in CASES:
        found, Y = run(name), yardstick(name)
        poles = sum(level["order"] for level in found["levels"])
        remark = f"{found['seconds'] / Y:4.1f} Y, Y = {Y:.3f} s, {poles} poles"
        row(name, found, remark + (f", PEXSI {PEXSI[name]} Y" if name in PEXSI else ""))


def phases() -> None:
    """Each phase's share of the time and its Gflop/s, from PETSc's log."""
    A = np.full((1500, 1500), 1 + 1j)
    B = A.copy()
    print(f"zgemm: {8 * 1500**3 / np.median([timed(lambda: A @ B) for _ in range(5)]) / 1e9:.0f}")
    for name in CASES:
        total = run(name)["seconds"]
        parts = [
            f"{phase} {seconds / total:.0%} ({flops / seconds / 1e9:.0f})"
            for phase, (seconds, flops) in run(name)["by_rank"][0]["phases"].items()
            if seconds > 0.005 * total
        ]
        print(f"{name}:", ", ".join(parts), flush=True)


def variants() -> None:
    """Against the square lattice, in turns."""

    def work(found: dict[str, Any]) -> float:
        """The flops of one pole in the plain order."""
        poles = sum(level["order"] for level in found["levels"])
        return found["by_rank"][0]["phases"]["Poles"][1] / poles

    others = [(f"{SQUARE},{variant}", "auto") for variant in VARIANTS] + [(SQUARE, "auto/reuse")]
    cases = [(SQUARE, "auto"), *others]
    turns = [[measure(name, 1, method, TURNS) for name, method in cases] for _ in range(TURNS)]
    times = np.array([[found["seconds"] for found in turn] for turn in turns])
    for k, (name, method) in enumerate(others, 1):
        remark = f"{np.median(times[:, k] / times[:, 0]):.2f} times the square's time"
        if name.endswith(("shuffled", "irregular")):
            remark += f", for {work(turns[0][k]) / work(turns[0][0]):.2f} times its work"
        row(name + ",reuse" * method.endswith("reuse"), turns[0][k], remark)


def parallel() -> None:
    """Two ranks against one, and what the machine gives to two solves that share nothing."""
    for name in ("square:300x300", CUBE):
        gain, control = two_ranks.gains(name, "auto", TURNS)
        print(f"{name:26}two ranks gain {gain:.2f}, and two solves {control:.2f}", flush=True)


def auto() -> None:
    """`auto` against the fastest method, and its prediction over what it then took."""
    for name in (*SMALL, *CASES):
        found = run(name)
        seconds, memory = found["estimates"][found["method"]]
        rivals = {
            method: run(name, method)["seconds"]
            for method, (predicted, _) in found["estimates"].items()
            if predicted < HOPELESS * found["seconds"]
            and (method != found["method"] or name in SMALL)
        }
        best = min([*rivals.values(), *[found["seconds"]] * (found["method"] not in rivals)])
        used = sum(rank["peak"] - rank["before"] for rank in found["by_rank"])
        remark = f"{found['method']}, {found['seconds'] / best:.2f} times the best; predicted "
        remark += f"{seconds / found['seconds']:.2f} of its time, {memory / max(used, 1):.2f} of"
        row(name, found, f"{remark} its {used / 1e6:.0f} MB")


def small() -> None:
    """Small problems, against SciPy's `eigh`."""
    # A process that has started MPI cannot run mpirun, so this one must not import them.
    subprocess.run([sys.executable, "-m", "benchmarks.small"], check=True)


def million() -> None:
    """A million atoms of graphene on two ranks."""
    small, large = measure("graphene", 2, repeats=TURNS), measure("million", 2)
    row("graphene", small, "on two ranks")
    row("million", large, f"{large['seconds'] / small['seconds']:.0f} times that")


def portable() -> None:
    """The kernels of a processor without AVX-512, against this one's."""
    for name in CASES:
        found = run(name, "auto/portable")
        ratio, Y = found["seconds"] / run(name)["seconds"], found["seconds"] / yardstick(name)
        row(name, found, f"{Y:4.1f} Y, {ratio:.2f} times as long")


PARTS = {p.__name__: p for p in (cases, phases, variants, parallel, auto, small, million, portable)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or list(PARTS)[:6]:
        print(f"== {chosen}", flush=True)
        PARTS[chosen]()

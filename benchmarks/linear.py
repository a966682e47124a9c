"""The figures of docs/folded.md: `folded` where its cost is linear, at a tolerance of 1e-4.

    python -m benchmarks.linear [table] [growth] [petsc] [ranks] [--cases hot water ...]

`table` sets it against `poles` on one core, and on water against NTPoly if `--ntpoly` or
CONDA_PREFIX names a conda environment with that package. `growth` goes to 100^3 sites on two ranks,
against closed forms. `petsc` gives MatMatMult's share of the flops, and `ranks` the gain on 16
simulated ranks. Every solve includes the search for mu.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse
from scipy.optimize import brentq
from scipy.special import expit

from benchmarks.water import water

TOL, KT, FILLING, MASS = 1e-4, 0.36, 0.37, 1.5
PROMISE = 0.2 * np.sqrt(TOL)
SIDES = {"hot": 48, "gapped": 48, "defects": 48, "water": 12}
DEFECTS = np.linspace(-1.9, -0.9, 6)  # on-site energies, each of which puts a level in the gap
NTPOLY_THRESHOLD = 1e-5
ITSELF = sys.executable, "-m", "benchmarks.linear", "--one"


def lattice(side: int, onsite: np.ndarray, rows: np.ndarray) -> sparse.csr_matrix:
    """Return some `rows` of a periodic cubic lattice with hopping -1, given their energies."""
    site = np.array(np.unravel_index(rows, (side,) * 3))
    steps = np.vstack([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    columns = [np.ravel_multi_index(site + step[:, None], (side,) * 3, "wrap") for step in steps]
    values = np.column_stack([onsite, -np.ones((len(rows), 6))])
    parts = values.ravel(), np.column_stack(columns).ravel(), 7 * np.arange(len(rows) + 1)
    return sparse.csr_matrix(parts, (len(rows), side**3)).sorted_indices()


def salt(side: int, rows: np.ndarray) -> np.ndarray:
    """Return 1 and -1 on the two sublattices."""
    return (-1.0) ** sum(np.unravel_index(rows, (side,) * 3))


def problem(case: str, side: int, rank: int = 0, ranks: int = 1) -> tuple[Any, Any, dict[str, Any]]:
    """Return a rank's rows of H and S, and the options. A "clean" lattice has no disorder."""
    options: dict[str, Any] = {"tol": TOL, "spin_degeneracy": 1}
    if case == "water":
        H, S, states = water(side)
        return H, S, options | {"electrons": states}
    n, rng = side**3, np.random.default_rng(0)
    rows = np.arange(n * rank // ranks, n * (rank + 1) // ranks)
    onsite = rng.uniform(-0.5, 0.5, n)[rows] * (not case.startswith("clean"))
    if case.endswith("hot"):
        return lattice(side, onsite, rows), None, options | {"electrons": FILLING * n, "kT": KT}
    onsite += MASS * salt(side, rows)
    if case != "defects":
        return lattice(side, onsite, rows), None, options | {"electrons": n // 2}
    onsite[rng.choice(np.flatnonzero(onsite > 0), len(DEFECTS), replace=False)] = DEFECTS
    order, electrons = rng.permutation(n), n // 2 + len(DEFECTS) // 2
    return lattice(side, onsite, rows)[order][:, order], None, options | {"electrons": electrons}


def closed_form(case: str, side: int, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return these entries of a clean lattice's rho."""
    wave = np.cos(2 * np.pi * np.arange(side) / side)
    band = -2 * (wave[:, None, None] + wave[:, None] + wave)
    if case.endswith("hot"):
        mu = brentq(lambda mu: expit((mu - band) / KT).mean() - FILLING, -6, 6)
        return np.where(row == column, FILLING, np.mean(wave * expit((mu - band) / KT)))
    inverse = 1 / np.hypot(band, MASS)
    onsite = (1 - MASS * inverse.mean() * salt(side, row)) / 2
    return np.where(row == column, onsite, -np.mean(wave * band * inverse) / 2)


def one(case: str, side: str, method: str, keep: str = "") -> None:
    """Solve on the ranks of this process, print the figures, and `keep` rho in a file."""
    import parerg
    from parerg.parallel.runtime import MPI, PETSc

    comm, (method, _, engine) = MPI.COMM_WORLD, method.partition("/")
    H, S, options = problem(case, int(side), comm.rank, comm.size)
    options |= {"method": method, "engine": engine or "auto"}
    parerg.solve(
        lattice(6, np.zeros(216), np.arange(216)), mu=0, kT=1, method=method
    )  # the imports
    PETSc.Log.begin()
    comm.barrier()
    MPI.Pcontrol(1)  # the simulator's marks
    began, used = time.perf_counter(), time.process_time()
    result = parerg.solve(H, S, **options)
    seconds, used = time.perf_counter() - began, time.process_time() - used
    MPI.Pcontrol(0)
    product = PETSc.Log.Event("MatMatMultNum", PETSc.Log.Class("Matrix")).getPerfInfo()["flops"]
    found = {
        "n": result.n,
        "method": result.method,
        "seconds": seconds if comm.size > 1 else used,
        "GB": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6),
        "share": comm.allreduce(product) / max(comm.allreduce(PETSc.Log.getFlops()), 1),
    }
    if not result.converged:
        sys.exit(f"{case} has not converged")
    if case.startswith("clean"):
        row, column, values = result.density.entries()
        error = abs(values - closed_form(case, int(side), row, column)).max()
        found["error"] = comm.allreduce(error, op=MPI.MAX)
    if keep:
        sparse.save_npz(keep, result.density.local, compressed=False)
    if comm.rank == 0:
        print(json.dumps(found))


def measure(*words: object, ranks: int = 1) -> dict[str, Any]:
    """Return the figures of `one`, from a process of its own."""
    command = [*["mpirun", "-n", str(ranks)] * (ranks > 1), *ITSELF, *map(str, words)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def table(args: argparse.Namespace) -> bool:
    """`auto` against `poles` and NTPoly. Errors are the largest differences from `poles`' rho."""
    kept = True
    for case in args.cases:
        side = args.side or SIDES[case]
        with tempfile.TemporaryDirectory() as folder:
            ours = measure(case, side, "auto", f"{folder}/ours.npz")
            print(f"{case:8}{ours['n']:8}  auto takes {ours['method']}", end=", ")
            print(f"{ours['seconds']:.1f} s, {ours['GB']:.2f} GB", flush=True)
            if args.alone:
                continue
            poles = measure(case, side, "poles", f"{folder}/poles.npz")
            rho, exact = (sparse.load_npz(f"{folder}/{name}.npz") for name in ("ours", "poles"))
            kept &= (error := abs(rho - exact).max()) <= PROMISE
            print(f"{'':18}poles {poles['seconds']:.1f} s, {poles['GB']:.2f} GB", end=": ")
            print(f"{poles['seconds'] / ours['seconds']:.1f} times; error {error:.1e}", flush=True)
            if case == "water":
                against_ntpoly(args.ntpoly, side, folder, exact, ours["seconds"])
    return kept


def against_ntpoly(prefix: str, side: int, folder: str, exact: Any, ours: float) -> None:
    """Print NTPoly's time and error on water, if it is installed."""
    if not Path(prefix, "lib/libNTPolyWrapper.so").exists():
        print(f"{'':18}NTPoly is not installed")
        return
    H, S, states = water(side)
    for name, matrix in ("H", H), ("S", S):
        io.mmwrite(f"{folder}/{name}.mtx", matrix, symmetry="general")
    script = Path(__file__).with_name("ntpoly.py")
    command = [sys.executable, script, prefix, folder, str(states), str(NTPOLY_THRESHOLD)]
    alone = {"HOME": folder, "PATH": f"{prefix}/bin"}  # without the settings of our own MPI
    alone |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=alone).stdout)
    error = abs(sparse.csr_matrix(io.mmread(f"{folder}/rho.mtx")).multiply(exact != 0) - exact)
    print(f"{'':18}NTPoly {seconds:.1f} s: {seconds / ours:.1f} times; its error {error.max():.1e}")


def growth(args: argparse.Namespace) -> bool:
    """Eight times the sites on two ranks."""
    side, kept = args.side or 100, True
    for case in [f"clean-{name}" for name in args.cases if name in ("hot", "gapped")]:
        small, large = (measure(case, length, "folded", ranks=2) for length in (side // 2, side))
        for found in (small, large):
            kept &= found["error"] <= PROMISE
            print(f"{case:13}{found['n']:8}{found['seconds']:7.1f} s{found['GB']:6.2f} GB", end="")
            print(f"  error {found['error']:.1e}")
        ratios = (large[key] / small[key] for key in ("seconds", "GB"))
        print("{:.1f} times the time, {:.1f} times the memory".format(*ratios), flush=True)
    return kept


def petsc(args: argparse.Namespace) -> bool:
    """The share of the flops that `-log_view` shows in MatMatMult with `--engine petsc`."""
    found = measure("clean-hot", args.side or 24, "folded/petsc", ranks=2)
    print(f"{found['n']} sites, {found['seconds']:.1f} s: {found['share']:.0%} in MatMatMult")
    return bool(found["error"] <= PROMISE)


def ranks(args: argparse.Namespace) -> bool:
    """The hot lattice on one rank and on 16 simulated ones."""
    for count in (1, 16):
        simulate = [sys.executable, "-m", "benchmarks.cluster.simulate", str(count)]
        subprocess.run([*simulate, *ITSELF, "hot", str(args.side or 48), "folded"], check=True)
    return True


def main() -> int:
    """Print the tables. The status is 1 if an entry of rho is off by more than is promised."""
    parts = {part.__name__: part for part in (table, growth, petsc, ranks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    parser.add_argument("--cases", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--side", type=int, help="sites or molecules along an edge")
    parser.add_argument("--alone", action="store_true", help="leave out poles and NTPoly")
    parser.add_argument("--ntpoly", default=os.environ.get("CONDA_PREFIX", ""), metavar="PREFIX")
    parser.add_argument("--one", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        one(*args.one)
        return 0
    return sum(not parts[name](args) for name in args.parts or parts) > 0


if __name__ == "__main__":
    sys.exit(int(main()))

"""The density of states of a graphene sheet, against one solve and a plain SciPy loop.

    python -m benchmarks.dos [--cells L] [--broadening W] [--alone]

The loop is the kernel polynomial method as one would write it, with two moments from each product.
It gets the bounds of the spectrum for nothing, and the same order and number of random vectors as
parerg. Times are the processor seconds of one run on one rank, and errors are the largest
deviations from the closed form, as shares of the peak.
"""

import argparse
import resource
import sys
import time

import numpy as np
from scipy import sparse

import parerg
from parerg.driver.dos import ACCURACY, SHAPE_SHARE
from parerg.numerics.gaussians import broadened, from_moments, series_order

HOPPING, ENERGIES = 2.7, np.linspace(-9, 9, 400)
COLUMNS = 16  # of the loop's panels


def closed_form(cells: int, width: float) -> np.ndarray:
    """Return the density of states of cells x cells with periodic ends."""
    turns = np.exp(2j * np.pi * np.arange(cells) / cells)
    band = HOPPING * abs(1 + np.add.outer(turns, turns)).ravel()
    return broadened(np.sort(np.r_[-band, band]), np.full(2 * len(band), 2.0), ENERGIES, width)


def loop(H: sparse.csr_matrix, width: float, vectors: int) -> np.ndarray:
    """Return the density of states by SciPy's products."""
    radius, rng = 3.001 * HOPPING, np.random.default_rng(0)
    steps = (series_order(radius, width, SHAPE_SHARE * ACCURACY) + 1) // 2
    doubled, moments = H * (2 / radius), np.zeros(2 * steps + 1)
    for _ in range(vectors // COLUMNS):
        previous = rng.choice([-1.0, 1.0], (H.shape[0], COLUMNS))
        current = doubled @ previous / 2
        first = np.array([np.vdot(previous, previous), np.vdot(current, previous)])
        moments[0] += first[0]
        for k in range(1, steps + 1):
            moments[2 * k - 1] += 2 * np.vdot(current, previous) - first[1]
            moments[2 * k] += 2 * np.vdot(current, current) - first[0]
            following = doubled @ current
            following -= previous
            previous, current = current, following
    return 2 * from_moments(moments / vectors, (-radius, radius), ENERGIES, width)


def main() -> int:
    """Print the table. The status is 1 if parerg misses the accuracy by half as much again."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=224)
    parser.add_argument("--broadening", type=float, default=0.05)
    parser.add_argument("--alone", action="store_true", help="leave out the solve and the loop")
    args = parser.parse_args()
    system = parerg.load(model=f"graphene:{args.cells}x{args.cells}", periodic=True)
    exact = closed_form(args.cells, args.broadening)

    began = time.process_time()
    found = parerg.dos(system, energies=ENERGIES, broadening=args.broadening)
    ours, error = time.process_time() - began, abs(found.total - exact).max() / exact.max()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{system.n} atoms, {found.method} with {found.vectors} vectors, {memory:.0f} MB")
    print(f"parerg.dos   {ours:6.2f} s  error {error:.2%}", flush=True)
    if not args.alone:
        began = time.process_time()
        theirs = loop(system.H[0].local, args.broadening, max(found.vectors, COLUMNS))
        seconds, miss = time.process_time() - began, abs(theirs - exact).max() / exact.max()
        print(f"SciPy loop   {seconds:6.2f} s  error {miss:.2%}  ratio {seconds / ours:.1f}")
        began = time.process_time()
        parerg.solve(system)
        seconds = time.process_time() - began
        print(f"parerg.solve {seconds:6.2f} s               ratio {seconds / ours:.1f}")
    return int(error > 1.5 * ACCURACY)


if __name__ == "__main__":
    sys.exit(main())

"""A small cell on a fine mesh of k-points, against a plain NumPy loop over `eigh`.

    python -m benchmarks.kmesh [--points N]

The loop builds H(k), diagonalises it, and sums the lowest levels. parerg also gives rho(R). Times
are the least processor seconds of three runs on one rank.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

import parerg
from parerg.models import Cell

# Orbitals, the farthest cell that they reach, whether H is complex, and whether there is an S.
CASES = [(1, 1, False, False), (3, 5, False, False), (8, 2, True, False), (26, 2, False, True)]


def blocks(n: int, reach: int, is_complex: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The shifts, and random blocks that decay with them and have A(-R) = A(R)*."""
    shifts = np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach
    real, imaginary = np.random.default_rng(seed).normal(size=(2, len(shifts), n, n))
    A = (real + 1j * imaginary if is_complex else real) * np.exp(-abs(shifts).sum(1))[:, None, None]
    return shifts, A + A[::-1].conj().transpose(0, 2, 1)


def cell(shifts: np.ndarray, A: np.ndarray) -> Cell:
    """The same as a list of couplings."""
    r, row, column = np.indices(A.shape).reshape(3, -1)
    return Cell(A.shape[1], shifts[r], row, column, A.ravel())


def loop(shifts: np.ndarray, H: np.ndarray, S: np.ndarray | None, points: int) -> float:
    """The band energy at half filling."""
    n, levels = H.shape[1], []
    H, S = (A if A is None else A.reshape(-1, n * n).astype(complex) for A in (H, S))  # type: ignore[assignment]
    for k in np.indices([points] * 3).reshape(3, -1).T / points:
        phases = np.exp(2j * np.pi * (shifts @ k))
        Hk = (phases @ H).reshape(n, n)
        pairs = np.linalg.eigh(Hk) if S is None else linalg.eigh(Hk, (phases @ S).reshape(n, n))
        levels.append(pairs[0])
    ordered = np.sort(levels, axis=None)
    return 2 * float(ordered[: len(ordered) // 2].sum()) / points**3


def timed(work: Callable[[], float]) -> tuple[float, float]:
    """The least time, and the answer."""
    runs = []
    for _ in range(3):
        began, answer = time.process_time(), work()
        runs.append((time.process_time() - began, answer))
    return min(runs)


def solved(H: Cell, S: Cell | None, points: int) -> float:
    """parerg's band energy."""
    return parerg.solve(H, S, filling=0.5, kmesh=[points] * 3).band_energy


def main() -> None:
    """Print a line for each case."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=20, help="an even number, in each direction")
    points = parser.parse_args().points
    print("orbitals  shifts  complex  overlap  loop, s  parerg, s  ratio")
    for n, reach, is_complex, has_overlap in CASES:
        shifts, H = blocks(n, reach, is_complex, 0)
        S = None
        if has_overlap:
            S = 0.005 * blocks(n, reach, is_complex, 1)[1]
            S[len(S) // 2] += np.eye(n)
        plain, expected = timed(partial(loop, shifts, H, S, points))
        overlap = None if S is None else cell(shifts, S)
        ours, found = timed(partial(solved, cell(shifts, H), overlap, points))
        if abs(found - expected) > 1e-9 * n:
            sys.exit(f"the band energy is {found}, and the loop's {expected}")
        kind = f"{n:8}{len(shifts):8}{is_complex!s:>9}{has_overlap!s:>9}"
        print(f"{kind}{plain:9.2f}{ours:11.2f}{ours / plain:7.2f}", flush=True)


if __name__ == "__main__":
    main()

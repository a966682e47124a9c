"""A Lanczos run that the caller can end as soon as it knows enough. It takes complex matrices."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from parerg.linalg.patterns import product
from parerg.linalg.rows import Rows
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

Operator = Callable[[np.ndarray], np.ndarray]


class RitzEnds(NamedTuple):
    """The extreme Ritz values after some `steps`. Both lie inside the spectrum's span."""

    steps: int
    low: float
    high: float


def ritz_ends(A: Rows, d: np.ndarray, most_steps: int) -> Iterator[RitzEnds]:
    """Those of d A d for a diagonal d: after every step at first, then after every tenth.

    Collective. The start is the same random vector on any number of ranks.
    """
    times = product(A)
    start = ndtri(np.random.Generator(np.random.PCG64(0).advance(A.start)).random(len(d)))
    for alphas, betas, last in tridiagonals(A.comm, lambda v: d * times(d * v), start, most_steps):
        steps = len(alphas)
        if last or steps <= 20 or steps % 10 == 0:
            values = linalg.eigvalsh_tridiagonal(alphas, betas) if steps > 1 else alphas
            yield RitzEnds(steps, *A.comm.bcast((float(values[0]), float(values[-1]))))


def tridiagonals(
    comm: MPI.Comm,
    times_H: Operator,
    v: np.ndarray,
    most_steps: int,
    times_S: Operator = lambda v: v,
    solve_S: Operator = lambda v: v,
) -> Iterator[tuple[list[float], list[float], bool]]:
    """After each step from v: H's diagonal and off-diagonal in the S-orthonormal Krylov basis,
    and whether the step was the last. Collective."""

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return float(summed(comm, np.array(np.vdot(a, b).real)))

    v = v / np.sqrt(dot(v, times_S(v)))
    before, alphas, betas = np.zeros_like(v), [], [0.0]
    while True:
        w = times_H(v)
        alphas.append(dot(v, w))
        w = _less(_less(solve_S(w), alphas[-1], v), betas[-1], before)
        beta = np.sqrt(abs(dot(w, times_S(w))))
        last = beta <= 1e-13 * (abs(alphas[-1]) + betas[-1]) or len(alphas) == most_steps
        yield alphas, betas[1:], last
        if last:
            return
        w *= 1 / beta
        before, v = v, w
        betas.append(beta)


def _less(w: np.ndarray, factor: float, v: np.ndarray) -> np.ndarray:
    """w - factor v, in w's memory if it can be. A temporary would double the time of a step."""
    if not w.size:  # which the BLAS's wrapper refuses
        return w
    axpy = linalg.get_blas_funcs("axpy", (w, v))
    return axpy(v.ravel(), w.ravel(), a=-factor).reshape(w.shape)

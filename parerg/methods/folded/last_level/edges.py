"""The two edges of a gap that is wider than the last window, by Lanczos's iteration on H.

After m steps from a random vector, the Gauss-Radau rule with a node at an energy inside the gap
has no other node in the gap. Its neighbours of that node lie in the bands, and approach the
edges. Christoffel's function 1 / sum of p_k(E)^2, over the orthogonal polynomials so far, bounds
the vector's weight in a state at E. Where it is far below 1 / n there is no state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import ndtri

from parerg.linalg.petsc.local import new_mat
from parerg.linalg.rows import Rows

UNLUCKY = 1e-9  # times 1 / n: a state has less weight in one random vector in 40,000
FIRST_LOOK, LOOK_AGAIN, MOST_STEPS = 48, 1.2, 5000  # steps, their growth between looks, and limit
EXHAUSTED = 1e-12  # of the spectrum's width: a smaller new vector is only rounding
POINTS = 8  # between an edge and the gap's inside, at which Christoffel's function is tested

Edges = tuple[float | None, float | None]


def gap_edges(
    H: Rows, bounds: tuple[float, float], inside: float, accuracy: float, tick: Callable[[], None]
) -> Edges | None:
    """Return the highest eigenvalue below `inside` and the lowest above it, within `accuracy`.

    A side without eigenvalues has None. The result is None if `MOST_STEPS` did not suffice.
    """
    width, look = bounds[1] - bounds[0], FIRST_LOOK
    diagonal, couplings = list[float](), list[float]()
    for a, b in _lanczos(H):
        diagonal.append((a - inside) / width)
        couplings.append(b / width)
        if couplings[-1] <= EXHAUSTED:
            nodes = eigvalsh_tridiagonal(np.array(diagonal), np.array(couplings[:-1]))
            edges: Edges = max(nodes[nodes < 0], default=None), min(nodes[nodes > 0], default=None)
            break
        if len(diagonal) % FIRST_LOOK == 0:
            tick()
        if len(diagonal) >= look:
            edges, look = _radau_neighbours(diagonal, couplings), int(LOOK_AGAIN * look)
            ends = [(end - inside) / width for end in bounds]
            far = [end if edge is None else edge for edge, end in zip(edges, ends, strict=True)]
            near = [np.sign(x) * max(abs(x) - accuracy / width, 0) for x in far]
            points = np.outer(near, np.arange(POINTS + 1) / POINTS).ravel()
            if H.comm.bcast(_has_no_states(diagonal, couplings, points, UNLUCKY / H.n)):
                break
            if look > MOST_STEPS:
                return None
    below, above = (None if x is None else inside + width * float(x) for x in edges)
    return H.comm.bcast((below, above))


def _lanczos(H: Rows) -> Iterator[tuple[float, float]]:
    """Yield the entries of the tridiagonal matrix, from one start on any number of ranks."""
    local = H.local.copy()
    local.eliminate_zeros()
    mat = new_mat(local, H.comm, local.shape[0])
    current, previous, following = (mat.createVecRight() for _ in range(3))
    uniform = np.random.Generator(np.random.PCG64(1).advance(H.start))
    current.setArray(ndtri(uniform.random(local.shape[0])))
    current.normalize()
    previous.zeroEntries()
    b = 0.0
    while True:
        mat.mult(current, following)
        following.axpy(-b, previous)
        a = float(np.real(following.dot(current)))
        following.axpy(-a, current)
        b = float(following.normalize())
        yield a, b
        previous, current, following = current, following, previous


def _radau_neighbours(diagonal: list[float], couplings: list[float]) -> Edges:
    """Return the nodes next to 0 of the Gauss-Radau rule that has a node at 0."""
    below, last = 0, 0.0
    for a, b in zip(diagonal, couplings, strict=True):
        pivot = (a - last) or 1e-30
        below, last = below + (pivot < 0), b * b / pivot
    matrix = np.append(diagonal, last), np.array(couplings)

    def node(index: int) -> float | None:
        if not 0 <= index <= len(diagonal):
            return None
        return float(eigvalsh_tridiagonal(*matrix, "i", (index, index), tol=1e-15)[0])

    return node(below - 1), node(below + 1)


def _has_no_states(
    diagonal: list[float], couplings: list[float], points: np.ndarray, weight: float
) -> bool:
    """Return whether Christoffel's function is below `weight` at all the `points`."""
    previous, current, total = np.zeros_like(points), np.ones_like(points), np.ones_like(points)
    for a, b, earlier in zip(diagonal, couplings, [0.0, *couplings], strict=False):
        previous, current = current, ((points - a) * current - earlier * previous) / b
        total += current**2
        current[total * weight > 1] = previous[total * weight > 1] = 0  # or they would overflow
    return bool((total * weight > 1).all())

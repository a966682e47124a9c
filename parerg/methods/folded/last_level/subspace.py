"""Level 1 for a level 0 without blocks, whose G is never stored.

The window's states are found as the range of a filter applied to random vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy import sparse
from scipy.linalg import cholesky, get_blas_funcs, get_lapack_funcs, solve_triangular

from parerg.linalg.chebyshev.recurrence import Recurrence, random_signs
from parerg.linalg.eigen import eigh_small
from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.rows import Rows
from parerg.methods.folded.filters.window import Window
from parerg.methods.folded.last_level.ritz import EIGH_FLOPS, RitzSpace
from parerg.methods.folded.last_level.states import WindowStates
from parerg.numerics.chebyshev import fit
from parerg.numerics.kaiser import bump
from parerg.numerics.moments import ChebyshevMoments
from parerg.parallel.comm import summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI, PETSc
from parerg.parallel.threads import lent_cores

FILTER_BETA = 0.85  # over the step's beta: a state's error enters rho times its small G
ROUNDING = 1e-14  # of a Gram matrix
SLAB = 256  # rows or columns handled at once
SEEDS = 100  # the first seed of these vectors, which the probes never reach
PANEL = 32  # vectors that are filtered at once
SPARE = 8  # random vectors that must add nothing new
FILTER_ERROR = 8  # times the filter's own value at the window's edge: more terms gain nothing
LEAK_GROWTH = 30  # of a vector's noise, when the other vectors are subtracted from it
COUNT_MARGIN = 1.02  # for the blur in the count of the window's states
UNEVEN = 1.25  # the states over those that the first vectors' norms show for an even density
SHIFT = 100  # roundings: makes a Gram matrix safely positive
NEW_DIRECTION = 0.01  # a squared pivot, among vectors that should be orthonormal


class FilteredSubspace:
    """Samples the window's states. `samples` holds this rank's rows of the vectors found so far.

    The filter is as clean as a step of the shape `beta`. `moments` are those of H.
    """

    def __init__(
        self,
        H: Rows,
        steps: Recurrence,
        bounds: tuple[float, float],
        window: Window,
        beta: float,
        moments: ChebyshevMoments,
    ):
        self.H, self.steps, self.window = H, steps, window
        self.ghosts, self.columns = Ghosts.of_columns(H)
        middle, radius = sum(bounds) / 2, (bounds[1] - bounds[0]) / 2
        beta = FILTER_BETA * beta
        self._mean_square = float(np.mean(bump(np.linspace(-1, 1, 200), beta) ** 2))

        def shape(y: np.ndarray) -> np.ndarray:
            return bump((middle + radius * y - window.centre) / window.width, beta)

        self.series = fit(shape, FILTER_ERROR * np.exp(-beta))[0]
        errors = chebval(moments.points, self.series) - shape(moments.points)
        # The squared norm of a vector's noise.
        self.leak = LEAK_GROWTH * float(np.diff(moments.cumulative, prepend=0) @ errors**2)
        inside = moments.states_between((window.ends[::2] - middle) / radius)
        self.wanted = int(COUNT_MARGIN * inside) + 3 * SPARE
        self.most = min(2 * self.wanted, H.n + 2 * PANEL)  # beyond this, new vectors are noise
        self.samples = np.zeros((H.local.shape[0], 0), H.local.dtype)

    def _extend(self, wanted: int, tick: Callable[[float], None]) -> None:
        """Filter random vectors until there are `wanted` ones, or a few more."""
        H, done = self.H, self.samples.shape[1]
        total = max(wanted + -wanted % (PANEL // 2), done)
        whole = np.empty((len(self.samples), total), self.samples.dtype)
        whole[:, :done] = self.samples
        for first in range(done, total, PANEL):
            last = min(first + PANEL, total)
            signs = random_signs(H.start, len(whole), last - first, SEEDS + first)
            with phase("Series0"):
                meanwhile = partial(tick, first / max(total, self.wanted))
                whole[:, first:last] = self.steps.apply(self.series, signs, meanwhile)
            self.samples = whole[:, :last]
            tick(last / max(total, self.wanted))
        self.samples = whole

    def sample(self, tick: Callable[[float], None]) -> None:
        """Add vectors until the last ones bring nothing new."""
        # The moments blur the bands' edges into a window in a gap. The first vectors do not.
        self._extend(2 * SPARE, tick)
        first = self.samples[:, : 2 * SPARE]
        weight = self.H.comm.allreduce(float(np.linalg.norm(first) ** 2)) / first.shape[1]
        self.wanted = min(self.wanted, int(UNEVEN * weight / self._mean_square) + 2 * SPARE)
        while True:
            self._extend(self.wanted, tick)
            with phase("Basis"):
                self._gram = _gram(self.samples, self.H.comm)
                self.chosen, self._factor = self._independent(self.leak)
            count = self.samples.shape[1]
            if len(self.chosen) <= count - SPARE or count >= self.most:
                return
            self.wanted = count + max(count // 8, PANEL)

    def _orthonormal(self) -> np.ndarray:
        """A basis of the samples' range, in their place.

        A Gram matrix squares the condition number. Where that hides states above the noise, a
        shifted Cholesky step lifts them first.
        """
        shift = SHIFT * ROUNDING * self._gram.diagonal().real.max()
        if self.leak < 0.1 * shift:
            size, comm = len(self._gram), self.H.comm
            factor = cholesky(self._gram + shift * np.eye(size)) if comm.rank == 0 else None
            self._gram = _gram(_divided(self.samples, np.arange(size), comm.bcast(factor)), comm)
            self.chosen, self._factor = self._independent(self.leak / shift)
        Y = _divided(self.samples, self.chosen, self._factor)
        del self._gram, self._factor
        return Y

    def states(self, tick: Callable[[], None]) -> WindowStates:
        """The window's states. The samples are overwritten."""
        with phase("Basis"):
            Y = self._orthonormal()
        comm, size = self.H.comm, Y.shape[1]
        tick()
        with phase("Project"):
            matrices = self._powers(Y, tick)
        spectrum = None
        with phase("Finish"), lent_cores(comm, size):
            if comm.rank == 0:
                ritz, basis = self._ritz_space(*matrices)
                spectrum = ritz.spectrum
        del matrices

        def shared(make: Callable[[], np.ndarray], columns: int) -> np.ndarray:
            with lent_cores(comm, size):
                small = make() if comm.rank == 0 else np.empty((size, columns), Y.dtype)
            small = np.ascontiguousarray(small)
            comm.Bcast(small)
            return small

        def delta(change: np.ndarray, multiple: float) -> np.ndarray:
            return self._entries(
                Y, shared(lambda: basis @ ritz.delta(change, multiple) @ basis.conj().T, size)
            )

        def vectors(picked: np.ndarray) -> np.ndarray:
            return Y @ shared(lambda: basis @ ritz.vectors(picked), len(picked))

        return WindowStates(comm.bcast(spectrum), delta, vectors)

    def _independent(self, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that add more than `noise`, and the triangle R that makes them Q R."""
        floor = max(noise, ROUNDING * self._gram.diagonal().real.max())
        return self.H.comm.bcast(_pivoted(self._gram, floor) if self.H.comm.rank == 0 else None)

    def _powers(self, Y: np.ndarray, tick: Callable[[], None]) -> list[np.ndarray]:
        """The upper triangles, on rank 0, of 1, u and u u in the basis Y, with u = (H - c) / a."""
        H, window, size = self.H, self.window, Y.shape[1]
        local = sparse.csr_matrix(
            (H.local.data, self.columns, H.local.indptr), shape=(len(Y), self.ghosts.size)
        )
        u = (local - window.centre * sparse.eye(*local.shape, format="csr")) / window.width
        matrices = [np.zeros((size, size), Y.dtype, order="F") for _ in range(3)]
        for columns in _slabs(size):
            tick()
            image = np.ascontiguousarray(Y[:, columns])
            for power, matrix in enumerate(matrices):
                image = u @ self.ghosts.extended(image) if power else image
                matrix[: columns.stop, columns] = (image.conj().T @ Y[:, : columns.stop]).conj().T
        PETSc.Log.logFlops(3.0 * Y.size * size)
        for matrix in matrices:
            H.comm.Reduce(*((MPI.IN_PLACE, matrix) if H.comm.rank == 0 else (matrix, None)))
        return matrices

    def _ritz_space(
        self, unit: np.ndarray, u: np.ndarray, square: np.ndarray
    ) -> tuple[RitzSpace, np.ndarray]:
        """The second moment finds each direction's distance from the centre, without ghosts."""
        for matrix in (unit, u, square):
            matrix[:] = np.triu(matrix) + np.triu(matrix, 1).conj().T
        # A sample whose pivot was only rounding has not come out as a new unit vector.
        sound = np.sort(_pivoted(unit, NEW_DIRECTION)[0])
        if len(sound) < len(unit):
            square, unit = square[np.ix_(sound, sound)], unit[np.ix_(sound, sound)]
        squares, vectors = eigh_small(square, unit)
        distance = np.sqrt(np.maximum(squares[::-1], 1e-30))
        basis = np.zeros((len(u), len(sound)), u.dtype)
        basis[sound] = vectors[:, ::-1]
        del vectors
        u = basis.conj().T @ u @ basis
        x = self.window.step(distance)
        X = u * np.add.outer(x / distance, x / distance) / 2
        u *= self.window.width
        u[np.diag_indices(len(u))] += self.window.centre
        PETSc.Log.logFlops((EIGH_FLOPS + 10) * len(u) ** 3)
        return RitzSpace(1 - x * x, X, u, self.window), basis

    def _entries(self, Y: np.ndarray, small: np.ndarray) -> np.ndarray:
        """The wanted entries of Y small Y*."""
        indptr, values = self.H.local.indptr, np.zeros(self.H.local.nnz, Y.dtype)
        foreign = [self.ghosts.extended(Y[:, columns])[len(Y) :] for columns in _slabs(len(small))]
        ghosts = np.concatenate([np.zeros((self.ghosts.size - len(Y), 0)), *foreign], axis=1)
        for slab in _slabs(len(Y)):
            left = Y[slab] @ small
            for start in range(slab.start, slab.stop, PANEL):
                ends = indptr[start : min(start + PANEL, slab.stop) + 1]
                needed, column = np.unique(self.columns[ends[0] : ends[-1]], return_inverse=True)
                own = np.searchsorted(needed, len(Y))
                right = np.concatenate([Y[needed[:own]], ghosts[needed[own:] - len(Y)]])
                block = left[start - slab.start :][: len(ends) - 1] @ right.conj().T
                row = np.repeat(np.arange(len(block)), np.diff(ends))
                values[ends[0] : ends[-1]] = block[row, column]
        PETSc.Log.logFlops(2.0 * Y.size * len(small))
        return values


def _slabs(count: int) -> list[slice]:
    return [slice(start, min(start + SLAB, count)) for start in range(0, count, SLAB)]


def _pivoted(gram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns whose Cholesky pivots exceed `floor`, and their triangle."""
    if gram.diagonal().real.max(initial=0) <= floor:
        return np.zeros(0, int), gram[:0, :0]
    factor, pivots, rank, _ = get_lapack_funcs("pstrf", (gram,))(gram, tol=floor)
    return pivots[:rank] - 1, np.triu(factor[:rank, :rank])


def _gram(Y: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The upper triangle of Y* Y."""
    PETSc.Log.logFlops(float(Y.size * Y.shape[1]))
    update = get_blas_funcs("herk" if np.iscomplexobj(Y) else "syrk", (Y,))
    return summed(comm, update(1.0, Y.T).conj() if len(Y) else Y.T @ Y)


def _divided(Y: np.ndarray, chosen: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The `chosen` columns times the inverse of a triangle, in the place of Y's first columns."""
    size, factor = len(chosen), np.asfortranarray(factor)
    for rows in _slabs(len(Y) if size else 0):
        part = Y[rows].take(chosen, axis=1).T
        Y[rows, :size] = solve_triangular(factor, part, trans="T", check_finite=False).T
    PETSc.Log.logFlops(float(len(Y) * size**2))
    return Y[:, :size]

"""Level 0 as a single block, for samples that are smaller than the step's range.

Neither X nor G is stored. One pass finds the wanted entries of the step, and a second finds the
window's states as the range of a filter applied to random vectors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular

from parerg.linalg import stencil
from parerg.linalg.comm import Request, owners, summed
from parerg.linalg.eigen import eigh_small
from parerg.linalg.events import phase
from parerg.linalg.ghosts import Ghosts
from parerg.linalg.kernels import LANES
from parerg.linalg.panels import Panels
from parerg.linalg.rows import Rows
from parerg.linalg.runtime import MPI, PETSc
from parerg.linalg.tiles.matrix import Tiling
from parerg.methods.folded.cores import EIGH_FLOPS, Core, Ritz
from parerg.methods.folded.sweep import Chunk
from parerg.methods.folded.window import Window
from parerg.numerics.chebyshev import fit
from parerg.numerics.kaiser import bump
from parerg.numerics.measure import Measure

FILTER = 0.85  # the filter's beta over the step's: a state's error enters rho times its small G
SLAB = 256  # rows or columns handled at once
SPARE = 8  # random vectors that must add nothing new


class Entries:
    """A `Source` that gives only the wanted entries of the step, each tile row from one panel."""

    pairs: tuple[tuple[str, str], ...] = ()

    def __init__(self, H: Rows, tiling: Tiling, bounds: tuple[float, float], series: np.ndarray):
        self.H, self.tiling, self.series, self.order = H, tiling, series, len(series) - 1
        self.dtype, self.parts = H.local.dtype, H.local.dtype.itemsize // 8
        self.panels = Panels(stencil.doubled(H, *bounds))
        self.row_width = H.n * self.order / 4000  # it sets only the time between ticks
        mine = tiling.mine
        self.delta_starts = H.local.indptr[tiling.starts[mine.start : mine.stop + 1] - H.start]

    def rows(self, span: range, tick: Callable[[], None]) -> Chunk:
        """See `Source`. Each batch takes tiles from all ranks in turn, so that all have work."""
        spans = self.H.comm.allgather(span)
        tiles = np.array([s[k] for k in range(max(map(len, spans))) for s in spans if k < len(s)])
        delta, moments = [np.zeros(0, self.dtype)], np.zeros(self.order + 1)
        with phase("Series0"):
            for start in range(0, len(tiles), self.panels.batch):
                values, traces = self._batch(tiles[start : start + self.panels.batch])
                delta.append(values)
                moments += traces
                tick()
        return Chunk({}, np.concatenate(delta), moments)

    def _batch(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        H, panels, parts, tiling = self.H, self.panels, self.parts, self.tiling
        batch, none = panels.zeros(len(tiles)), np.zeros(0, np.int64)
        sources, asked, diagonal = [none] * len(tiles), [none], [none]
        for panel, tile in enumerate(tiles):
            if tile in tiling.mine:
                rows = np.arange(*tiling.starts[tile : tile + 2]) - H.start
                sources[panel], ends = parts * rows, H.local.indptr[rows[0] : rows[-1] + 2]
                batch[panel, parts * rows, rows - rows[0]] = 1
                lane = np.repeat(rows - rows[0], np.diff(ends))
                column = H.local.indices[ends[0] : ends[-1]].astype(np.int64)
                asked.append((column * len(tiles) + panel) * LANES + lane)
                diagonal.append(column == H.start + rows[0] + lane)
        # An entry is read by the owner of its column, from that row of the panel.
        keys, cuts = np.concatenate(asked), H.cuts * len(tiles) * LANES
        order = np.argsort(owners(cuts, keys), kind="stable")
        request = Request(H.comm, cuts, keys[order])
        row, panel, lane = np.unravel_index(
            request.served, (max(panels.owned, 1), len(tiles), LANES)
        )
        row = parts * row[:, None] + np.arange(parts)
        places = np.ravel_multi_index((panel[:, None], row, lane[:, None]), batch.shape)
        terms = panels.history(
            batch, self.order, places.ravel(), panels.distances(sources, self.order)
        )
        terms = terms.reshape(self.order + 1, *places.shape)
        entries = np.empty(len(keys), self.dtype)
        entries[order] = (
            request.answer(np.tensordot(self.series, terms, 1)).view(self.dtype).ravel()
        )
        traces = terms[:, terms[0, :, 0] == 1, 0].sum(axis=1)
        return (np.concatenate(diagonal) - entries.conj()) / 2, traces


class Sampler:
    """Samples the window's states. `block` holds this rank's rows of the vectors found so far."""

    def __init__(self, H: Rows, bounds: tuple[float, float], window: Window, measure: Measure):
        self.H, self.window = H, window
        self.ghosts, self.columns = Ghosts.of_columns(H)
        self.panels = Panels(stencil.doubled(H, *bounds))
        middle, radius, beta = (
            sum(bounds) / 2,
            (bounds[1] - bounds[0]) / 2,
            FILTER * window.step.beta,
        )

        def shape(y: np.ndarray) -> np.ndarray:
            return bump((middle + radius * y - window.centre) / window.width, beta)

        self.series = fit(shape, 8 * np.exp(-beta))[0]
        errors = chebval(measure.points, self.series) - shape(measure.points)
        self.leak = 4 * H.n * float(np.mean(errors**2))  # the squared norm of a vector's noise
        inside = np.interp((window.ends[::2] - middle) / radius, measure.points, measure.cumulative)
        self.wanted = int(inside[1] - inside[0]) + 2 * SPARE
        self.block = np.zeros((H.local.shape[0], 0), H.local.dtype)

    def _extend(self, tick: Callable[[float], None]) -> None:
        """Filter random vectors until there are as many as wanted."""
        panels, done = self.panels, self.block.shape[1] // LANES
        total = max(-(-self.wanted // LANES), done)
        whole = np.empty((len(self.block), total * LANES), self.block.dtype)
        whole[:, : done * LANES] = self.block
        for first in range(done, total, panels.batch):
            count = min(panels.batch, total - first)
            with phase("Series0"):
                filtered = panels.apply(self.series, panels.noise(count, 1 + first))
            vectors = np.concatenate(filtered[:, : panels.owned], axis=1)
            if np.iscomplexobj(whole):
                vectors = vectors[::2] + 1j * vectors[1::2]
            whole[:, first * LANES : (first + count) * LANES] = vectors
            self.block = whole[:, : (first + count) * LANES]
            tick((first + count) / total)
        self.block = whole

    def sample(self, tick: Callable[[float], None]) -> None:
        """Add vectors until the last ones bring nothing new."""
        while True:
            self._extend(tick)
            with phase("Basis"):
                self.chosen, self.factor = self._independent()
            if len(self.chosen) <= self.block.shape[1] - SPARE or len(self.chosen) >= self.H.n:
                return
            self.wanted = self.block.shape[1] * 5 // 4 + LANES

    def core(self, tick: Callable[[], None]) -> Core:
        """The window's states. The samples are overwritten."""
        comm, chosen, factor = self.H.comm, self.chosen, self.factor
        del self.factor
        Y, size = self.block, len(chosen)
        with phase("Basis"):
            for rows in _slabs(len(Y)):
                part = Y[rows].take(chosen, axis=1)
                Y[rows, :size] = (
                    solve_triangular(factor, part.T, trans="T", check_finite=False).T
                    if size
                    else part
                )
            Y = Y[:, :size]
            PETSc.Log.logFlops(float(Y.size * size))
        del factor
        tick()
        with phase("Project"):
            matrices = self._moments(Y, tick)
        spectrum = None
        if comm.rank == 0:
            with phase("Finish"):
                ritz, basis = self._split(*matrices)
            spectrum = ritz.spectrum
        del matrices

        def shared(make: Callable[[], np.ndarray], columns: int) -> np.ndarray:
            small = (
                np.ascontiguousarray(make())
                if comm.rank == 0
                else np.empty((size, columns), Y.dtype)
            )
            comm.Bcast(small)
            return small

        def delta(change: np.ndarray, spread: float) -> np.ndarray:
            return self._entries(
                Y, shared(lambda: basis @ ritz.delta(change, spread) @ basis.conj().T, size)
            )

        def vectors(picked: np.ndarray) -> np.ndarray:
            return Y @ shared(lambda: basis @ ritz.vectors(picked), len(picked))

        return Core(comm.bcast(spectrum), delta, vectors)

    def _independent(self) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that add more than noise, and the triangle R that makes them Q R."""
        gram = summed(self.H.comm, _gram(self.block))
        found = None
        if self.H.comm.rank == 0:
            floor = max(self.leak, 1e-14 * gram.diagonal().real.max())
            rank, factor, pivots = 0, gram, np.zeros(0, int)
            if gram.diagonal().real.max() > floor:
                factor, pivots, rank, _ = get_lapack_funcs("pstrf", (gram,))(gram, tol=floor)
            found = pivots[:rank] - 1, np.triu(factor[:rank, :rank])
        return self.H.comm.bcast(found)

    def _moments(self, Y: np.ndarray, tick: Callable[[], None]) -> list[np.ndarray]:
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

    def _split(
        self, unit: np.ndarray, u: np.ndarray, square: np.ndarray
    ) -> tuple[Ritz, np.ndarray]:
        """The second moment finds each direction's distance from the centre, without ghosts."""
        for matrix in (unit, u, square):
            matrix[:] = np.triu(matrix) + np.triu(matrix, 1).conj().T
        distance, basis = eigh_small(square, unit)
        distance, basis = (
            np.sqrt(np.maximum(distance[::-1], 1e-30)),
            np.asfortranarray(basis[:, ::-1]),
        )
        u = basis.conj().T @ u @ basis
        x = self.window.step(distance)
        X = u * np.add.outer(x / distance, x / distance) / 2
        u *= self.window.width
        u[np.diag_indices(len(u))] += self.window.centre
        PETSc.Log.logFlops((EIGH_FLOPS + 10) * len(u) ** 3)
        return Ritz(1 - x * x, X, u, self.window), basis

    def _entries(self, Y: np.ndarray, small: np.ndarray) -> np.ndarray:
        """The wanted entries of Y small Y*."""
        indptr, values = self.H.local.indptr, np.zeros(self.H.local.nnz, Y.dtype)
        foreign = [self.ghosts.extended(Y[:, columns])[len(Y) :] for columns in _slabs(len(small))]
        ghosts = np.concatenate([np.zeros((self.ghosts.size - len(Y), 0)), *foreign], axis=1)
        for slab in _slabs(len(Y)):
            left = Y[slab] @ small
            for start in range(slab.start, slab.stop, 2 * LANES):
                ends = indptr[start : min(start + 2 * LANES, slab.stop) + 1]
                needed, column = np.unique(self.columns[ends[0] : ends[-1]], return_inverse=True)
                own = np.searchsorted(needed, len(Y))
                right = np.concatenate([Y[needed[:own]], ghosts[needed[own:] - len(Y)]])
                block = left[start - slab.start :][: len(ends) - 1] @ right.conj().T
                values[ends[0] : ends[-1]] = block[
                    np.repeat(np.arange(len(block)), np.diff(ends)), column
                ]
        PETSc.Log.logFlops(2.0 * Y.size * len(small))
        return values


def _slabs(count: int) -> list[slice]:
    return [slice(start, min(start + SLAB, count)) for start in range(0, count, SLAB)]


def _gram(Y: np.ndarray) -> np.ndarray:
    """The upper triangle of Y* Y."""
    PETSc.Log.logFlops(float(Y.size * Y.shape[1]))
    if not len(Y):
        return np.zeros((Y.shape[1], Y.shape[1]), Y.dtype)
    return get_blas_funcs("herk" if np.iscomplexobj(Y) else "syrk", (Y,))(1.0, Y.T).conj()

"""Chebyshev's recurrence of a distributed sparse matrix on a dense panel of vectors.

Each step is one product of the matrix and the panel, by our kernel or by PETSc's MatMatMult.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs

from parerg.linalg.dots import column_dots
from parerg.linalg.graph.ghosts import Ghosts
from parerg.linalg.kernels import aligned, call
from parerg.linalg.petsc.local import destroy_unused, local_rows, new_mat
from parerg.linalg.rows import Rows
from parerg.parallel.comm import summed
from parerg.parallel.runtime import COMPLEX_PETSC, PETSc

T = TypeVar("T")

PULSE = 2e7  # entries of H that a rank multiplies by a panel in some tenths of a second


def scaled(H: Rows, low: float, high: float) -> sparse.csr_matrix:
    """Return this rank's rows of H with the energies [low, high] mapped to [-1, 1]."""
    identity = sparse.eye(*H.local.shape, k=H.start, format="csr")
    return (H.local - (low + high) / 2 * identity) * (2 / (high - low))


def random_signs(start: int, rows: int, vectors: int, seed: int) -> np.ndarray:
    """Return the `rows` from `start` on of a panel of random signs, whoever holds the others."""
    words = -(-vectors // 64)
    bits = np.random.PCG64(seed).advance(start * words).random_raw(rows * words).view(np.uint8)
    return 2 * np.unpackbits(bits.reshape(rows, 8 * words), axis=1, count=vectors).view(np.int8) - 1


class Recurrence(ABC):
    """The Chebyshev polynomials T_k(Y) of Y = (H - centre) / radius, applied to panels.

    `bounds` = (centre - radius, centre + radius) must enclose the spectrum of the Hermitian H. A
    panel is this rank's rows of some vectors, of the shape (rows, vectors). H and a panel may each
    be real or complex. Making a recurrence is collective, and so are its methods.
    """

    def __init__(self, H: Rows, bounds: tuple[float, float]) -> None:
        self.comm, self.dtype = H.comm, np.result_type(H.local.dtype, float)
        doubled = 2 * scaled(H, *bounds)
        self.entries = H.comm.allreduce(doubled.nnz)
        self._prepare(Rows(doubled, H.cuts, H.comm))

    def stride(self, ranks: float) -> int:
        """Return the steps between two reports of progress, if so many `ranks` divide the rows."""
        return int(max(PULSE * ranks / max(self.entries, 1), 1))

    def _pulsed(self, steps: Iterator[T], tick: Callable[[], None] | None) -> Iterator[T]:
        """Yield what the `steps` do, and call `tick` some times a second."""
        stride = self.stride(self.comm.size)
        for k, term in enumerate(steps, 1):
            yield term
            if tick and k % stride == 0:
                tick()

    @abstractmethod
    def _prepare(self, doubled: Rows) -> None:
        """Keep the matrix 2 Y."""

    @abstractmethod
    def terms(self, X: np.ndarray, order: int, single: bool = False) -> Iterator[np.ndarray]:
        """Yield T_k(Y) X for k = 0 to `order`, by T_(k+1) = 2 Y T_k - T_(k-1).

        A term must not be changed, and is overwritten two steps later. `single` allows single
        precision, which is up to twice as fast.
        """

    def apply(
        self, series: np.ndarray, X: np.ndarray, tick: Callable[[], None] | None = None
    ) -> np.ndarray:
        """Return the sum of series[k] T_k(Y) X. The collective `tick` is called meanwhile."""
        total = np.zeros(X.size, np.result_type(self.dtype, X))
        add = get_blas_funcs("axpy", (total,))
        terms = self._pulsed(self.terms(X, len(series) - 1), tick)
        for coefficient, term in zip(series, terms, strict=True):
            total = add(term.ravel(), total, a=coefficient) if X.size else total
        return total.reshape(X.shape)

    def products(
        self, X: np.ndarray, order: int, left: Sequence[np.ndarray] = (), single: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield this rank's `column_dots` of T_k X, for k = 0 to `order`.

        Their rows are those with T_k X itself, with T_(k-1) X (or X, at first), and with `left`.
        """
        previous = None
        for term in self.terms(X, order, single):
            others = term, term if previous is None else previous, *left
            yield np.array([np.einsum("ij,ij->j", Y.conj(), term).real for Y in others])
            previous = term

    def moments(
        self,
        X: np.ndarray,
        order: int,
        tick: Callable[[], None] | None = None,
        single: bool = False,
    ) -> np.ndarray:
        """Return Tr X* T_k(Y) X for k = 0 to `order`, from half as many steps."""
        steps = self._pulsed(self.products(X, (order + 1) // 2, single=single), tick)
        products = np.array([own.sum(axis=1) for own in steps])
        return doubled_moments(*summed(self.comm, products).T)[: order + 1]


def doubled_moments(squares: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """Return the moments up to 2 K from the `products` of K steps, along the last axis.

    That uses T_2k = 2 T_k T_k - T_0 and T_(2k-1) = 2 T_k T_(k-1) - T_1.
    """
    moments = np.empty((*squares.shape[:-1], 2 * squares.shape[-1] - 1))
    moments[..., 0::2] = 2 * squares - squares[..., :1]
    moments[..., 1::2] = 2 * mixed[..., 1:] - mixed[..., 1:2]
    return moments


class KernelRecurrence(Recurrence):
    """By the kernel in c/step.c. PetscSF brings the rows that other ranks hold."""

    def _prepare(self, doubled: Rows) -> None:
        self._ghosts, columns = Ghosts.of_columns(doubled)
        self._pattern = doubled.local.indptr.astype(np.int32), columns.astype(np.int32)
        self._values = {False: doubled.local.data.astype(self.dtype, copy=False)}

    def terms(self, X: np.ndarray, order: int, single: bool = False) -> Iterator[np.ndarray]:
        return (term for term, _ in self._steps(X, order, single, None))

    def products(
        self, X: np.ndarray, order: int, left: Sequence[np.ndarray] = (), single: bool = False
    ) -> Iterator[np.ndarray]:
        return (dots for _, dots in self._steps(X, order, single, left))

    def _steps(
        self, X: np.ndarray, order: int, single: bool, left: Sequence[np.ndarray] | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each term, and unless `left` is None its `products`, which the kernel forms too."""
        ghosts, real = self._ghosts, np.dtype(np.float32 if single else float)
        if single not in self._values:
            self._values[True] = self._values[False].view(float).astype(real)
        values, parts = self._values[single], self.dtype.itemsize // 8
        dtype = np.result_type(real, np.complex64) if parts == 2 or np.iscomplexobj(X) else real
        current, previous = (aligned(ghosts.size, X.shape[1], dtype=dtype) for _ in range(2))
        current[: ghosts.owned] = X
        term, others = current[: ghosts.owned], [np.ascontiguousarray(Y, dtype) for Y in left or ()]
        count = 0 if left is None else 2 + len(others)
        yield term, column_dots(term, [term, term, *others][:count])
        width = X.shape[1] * dtype.itemsize // real.itemsize  # in real numbers
        matrix = ghosts.owned, *self._pattern, values, real.itemsize, parts
        for k in range(1, order + 1):
            ghosts.update(current[None])
            panels = np.array([Y.ctypes.data for Y in (previous, current, *others)], np.uintp)
            sums = np.zeros((count, X.shape[1], dtype.itemsize // real.itemsize))
            call("chebyshev_step", *matrix, width, current, previous, count, panels, sums)
            PETSc.Log.logFlops(2.0 * parts * width * len(self._pattern[1]))
            if k == 1:
                previous /= 2
                sums /= 2
                sums[:1] /= 2
            current, previous = previous, current
            yield current[: ghosts.owned], sums.sum(axis=2)


class PetscRecurrence(Recurrence):
    """By PETSc's distributed MatMatMult, always in double precision.

    A real PETSc gets a complex entry a + ib of H as the block [[a, -b], [b, a]].
    """

    def _prepare(self, doubled: Rows) -> None:
        local = doubled.local
        self._embedded = self.dtype.kind == "c" and not COMPLEX_PETSC
        if self._embedded:
            turn = sparse.kron(local.imag, [[0, -1], [1, 0]], "csr")
            local = sparse.kron(local.real, np.eye(2), "csr") + turn
        self._mat = new_mat(local, self.comm, local.shape[0])

    def terms(self, X: np.ndarray, order: int, single: bool = False) -> Iterator[np.ndarray]:
        destroy_unused(self.comm)
        is_complex, (rows, width) = self.dtype.kind == "c" or np.iscomplexobj(X), X.shape
        split = is_complex and not COMPLEX_PETSC
        if split:  # A row's imaginary part follows it, as another row or as further columns.
            shape = (2 * rows, width) if self._embedded else (rows, 2 * width)
            X = np.hstack([X.real, X.imag]).reshape(shape)

        def panel(mat: PETSc.Mat) -> np.ndarray:
            array = np.asarray(local_rows(mat))
            if split:
                array = array.reshape(rows, 2, width)
                return array[:, 0] + 1j * array[:, 1]
            return array if is_complex else array.real

        previous, current, spare = None, new_mat(np.array(X), self.comm), None
        yield panel(current)
        for k in range(1, order + 1):
            following = self._mat.matMult(current, result=spare)
            if previous is None:
                following.scale(0.5)
            else:
                following.axpy(-1.0, previous)
            # Only the result of a product can be the result of the next.
            previous, current, spare = current, following, previous if k > 2 else None
            yield panel(current)


def recurrence(H: Rows, bounds: tuple[float, float], engine: str = "auto") -> Recurrence:
    """Return the `Recurrence` of H: PETSc's for the `engine` "petsc", and else our kernel's."""
    return (PetscRecurrence if engine == "petsc" else KernelRecurrence)(H, bounds)

"""Full diagonalisation through SLEPc."""

from contextlib import ExitStack

import numpy as np

from parerg.linalg.rows import Rows
from parerg.linalg.runtime import PETSc, SLEPc

DIVIDE_AND_CONQUER = 2  # among the methods of SLEPc's DSHEP; its default, QR, is far slower
LIBRARY_FAILED = 76  # PETSC_ERR_LIB

HAS_SCALAPACK = bool(PETSc.Sys.hasExternalPackage("scalapack"))


def eigh_small(A: np.ndarray, B: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues of A v = e B v, and the vectors as columns, on this rank alone.

    A is Hermitian, B positive definite, and v* B v = 1. Both may be overwritten, and are complex
    only where PETSc is. SLEPc works in eight more arrays of A's size. Raises `LinAlgError` if
    LAPACK fails, as it does when B is not positive definite.
    """
    n = len(A)
    if n < 2:
        norms = np.ones(n) if B is None else B.diagonal().real
        return A.diagonal().real / norms, np.ones_like(A) / np.sqrt(norms)
    given = [A] if B is None else [A, B]
    # The transpose of a C-ordered Hermitian array is its conjugate in Fortran order.
    flipped = not A.flags.f_contiguous
    work = [
        np.require(
            (M.T if flipped else M).astype(PETSc.ScalarType, "F", "same_kind", False), None, "W"
        )
        for M in given
    ]
    with ExitStack() as stack:
        mats = [PETSc.Mat().createDense((n, n), array=M, comm=PETSc.COMM_SELF) for M in work]
        for mat in mats:
            stack.callback(mat.destroy)
            mat.assemble()
        eps = _solver(stack, SLEPc.EPS.Type.LAPACK, *mats)
        if B is None:
            ds = eps.getDS()
            stack.callback(ds.destroy)
            ds.setType(SLEPc.DS.Type.HEP)
            ds.setMethod(DIVIDE_AND_CONQUER)
        vectors = work[0]
        values = _solve(eps, vectors)
    if not any(map(np.iscomplexobj, given)):
        return values, np.asfortranarray(vectors.real)
    return values, np.conjugate(vectors, out=vectors) if flipped else vectors


def eigh_scalapack(A: Rows, B: Rows | None = None) -> tuple[np.ndarray, np.ndarray]:
    """As `eigh_small` on all of A's ranks, each of which gets its rows of the vectors.

    With B, ScaLAPACK uses inverse iteration, which raises `LinAlgError` for large clusters of
    eigenvalues too. Without, it uses QR, which is safe and several times slower.
    """
    given = [A] if B is None else [A, B]
    with ExitStack() as stack:
        mats = [M.to_mat() for M in given]
        for mat in mats:
            stack.callback(mat.destroy)
        vectors = np.empty(A.local.shape, PETSc.ScalarType, order="F")
        values = _solve(_solver(stack, SLEPc.EPS.Type.SCALAPACK, *mats), vectors)
    real = not any(np.iscomplexobj(M.local.data) for M in given)
    return values, np.asfortranarray(vectors.real) if real else vectors


def _solver(stack: ExitStack, kind: str, A: PETSc.Mat, B: PETSc.Mat | None = None) -> SLEPc.EPS:
    eps = SLEPc.EPS().create(A.getComm())
    stack.callback(eps.destroy)
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP if B is None else SLEPc.EPS.ProblemType.GHEP)
    eps.setType(kind)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setPurify(False)
    return eps


def _solve(eps: SLEPc.EPS, vectors: np.ndarray) -> np.ndarray:
    """Return the eigenvalues, and put this rank's rows of the vectors in place."""
    try:
        eps.solve()
    except PETSc.Error as error:
        if error.ierr != LIBRARY_FAILED:
            raise
        raise np.linalg.LinAlgError("the diagonalisation failed") from error
    values = np.empty(vectors.shape[1])
    basis = eps.getBV()
    vec = basis.createVec()
    for i in range(len(values)):
        values[i] = eps.getEigenpair(i, vec).real
        vectors[:, i] = vec.array_r
    vec.destroy()
    basis.destroy()
    return values

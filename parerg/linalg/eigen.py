"""Full diagonalisation, through SLEPc or by LAPACK itself, and the limits of 32-bit counts."""

import math
from contextlib import ExitStack

import numpy as np
from scipy import linalg

from parerg.errors import ParergError
from parerg.linalg.patterns import norm
from parerg.linalg.rows import Rows
from parerg.parallel.comm import alltoall
from parerg.parallel.runtime import PETSc, SLEPc

DIVIDE_AND_CONQUER = 2  # among the methods of SLEPc's DSHEP; its default, QR, is far slower
LIBRARY_FAILED = 76  # PETSC_ERR_LIB

HAS_SCALAPACK = bool(PETSc.Sys.hasExternalPackage("scalapack"))

# The largest count in LAPACK and ScaLAPACK, and in this PETSc.
LAPACK_COUNT, PETSC_COUNT = 2**31 - 1, int(np.iinfo(PETSc.IntType).max)


def most_rows_alone() -> int:
    """Return the largest n for one rank, at which LAPACK can still count the n^2 entries."""
    return math.isqrt(LAPACK_COUNT)


def most_rows_shared(ranks: int) -> int:
    """Return the largest n for `eigh_scalapack`, which pads n to a multiple of the ranks.

    SLEPc counts the entries of all the vectors together. ScaLAPACK counts a rank's work space,
    which is a few times its share of the matrix.
    """
    return math.isqrt(min(PETSC_COUNT, LAPACK_COUNT * ranks // 4)) // ranks * ranks


def eigh_small(A: np.ndarray, B: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues of A v = e B v and the vectors as columns, on this rank.

    A is Hermitian, B positive definite, and v* B v = 1. Both may be overwritten, and are complex
    only where PETSc is. SLEPc works in eight more arrays of A's size. Raises `LinAlgError` if
    LAPACK fails, as it does when B is not positive definite.
    """
    n = len(A)
    if n < 2:
        norms = np.ones(n) if B is None else B.diagonal().real
        return A.diagonal().real / norms, np.ones_like(A) / np.sqrt(norms)
    if 5 * n**2 + 3 * n + 1 > LAPACK_COUNT:  # SLEPc's work space, from n = 20,724
        return eigh_lapack(A, B)
    given = [A] if B is None else [A, B]
    # The transpose of a C-ordered Hermitian array is its conjugate in Fortran order.
    flipped = not A.flags.f_contiguous
    work = [np.require(M.T if flipped else M, PETSc.ScalarType, ["F", "W"]) for M in given]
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


def eigh_lapack(A: np.ndarray, B: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return what `eigh_small` does, by LAPACK's divide and conquer without SLEPc's copies.

    That saves a quarter of the time at 1,000 rows. The matrices may be complex on any PETSc. A may
    be overwritten, and B is kept.
    """
    n = len(A)
    if n > most_rows_alone():
        raise ParergError(f"LAPACK cannot diagonalise {n:,} rows, only {most_rows_alone():,}")
    if 2 * n**2 + 6 * n + 1 > LAPACK_COUNT:  # its work space, from n = 32,767
        return _eigh_in_little_space(A, B)
    # SciPy 1.10 asks for too little work space for a single row.
    driver = None if n == 1 else "evd" if B is None else "gvd"
    # The transpose of a C-ordered Hermitian array is its conjugate in Fortran order.
    values, vectors = linalg.eigh(
        A.T, None if B is None else B.T, driver=driver, overwrite_a=True, check_finite=False
    )
    return values, np.conjugate(vectors, out=vectors) if np.iscomplexobj(vectors) else vectors


def _eigh_in_little_space(A: np.ndarray, B: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise by LAPACK's MRRR, whose work space grows only as n.

    With B = L L*, it is given L^-1 A L^-*.
    """
    if B is None:
        return linalg.eigh(A, driver="evr", overwrite_a=True, check_finite=False)
    L = linalg.cholesky(B, lower=True, check_finite=False)
    for _ in range(2):
        A = linalg.solve_triangular(L, A, lower=True, check_finite=False).conj().T
    values, U = _eigh_in_little_space(A, None)
    return values, linalg.solve_triangular(L, U, "C", lower=True, check_finite=False)


def eigh_scalapack(A: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return A's ascending eigenvalues and this rank's rows of the vectors. Collective.

    There is no B, because for it SLEPc turns from QR to inverse iteration, with too little room
    to keep close eigenvalues' vectors orthogonal: it fails on a chain of 2500 sites.
    """
    comm, n = A.comm, A.n
    # PETSc fails to convert some sizes that the ranks do not divide. So pad the matrix with
    # uncoupled rows whose eigenvalues lie above all others.
    share = math.ceil(n / comm.size)
    extra = np.arange(n, share * comm.size if comm.rank == 0 else n)
    padding = (extra, extra, np.full(len(extra), 2 * norm(A) or 1.0))
    row, column, value = map(np.concatenate, zip(A.entries(), padding, strict=True))
    with ExitStack() as stack:
        mat = Rows.from_entries(share * comm.size, row, column, value, comm).to_mat()
        stack.callback(mat.destroy)
        del row, column, value
        vectors = np.empty((share, n), PETSc.ScalarType, order="F")
        values = _solve(_solver(stack, SLEPc.EPS.Type.SCALAPACK, mat), vectors)
    counts = np.diff(np.clip(A.cuts, share * comm.rank, share * (comm.rank + 1)))
    vectors = vectors if np.iscomplexobj(A.local.data) else vectors.real
    return values, alltoall(comm, vectors[: counts.sum()], counts)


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
    """Fill `vectors` with this rank's rows of the lowest eigenvectors, and return their values."""
    try:
        eps.solve()
    except (PETSc.Error, SystemError) as error:  # Newer slepc4py wraps the first in the second.
        if getattr(error.__cause__ or error, "ierr", None) != LIBRARY_FAILED:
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

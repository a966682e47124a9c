"""Full diagonalisation through SLEPc."""

from contextlib import ExitStack

import numpy as np

from parerg.linalg.runtime import PETSc, SLEPc

DIVIDE_AND_CONQUER = 2  # among the methods of SLEPc's DSHEP; its default, QR, is far slower


def eigh_small(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues of Hermitian A, and its vectors as columns, on this rank alone.

    A may be overwritten, and is complex only where PETSc is. SLEPc works in eight more arrays of
    A's size.
    """
    n = len(A)
    if n < 2:
        return A.diagonal().real.copy(), np.ones_like(A)
    # The transpose of a C-ordered Hermitian array is its conjugate in Fortran order.
    flipped = not A.flags.f_contiguous
    work = (A.T if flipped else A).astype(PETSc.ScalarType, "F", "same_kind", copy=False)
    work = np.require(work, requirements=["F", "W"])
    with ExitStack() as stack:
        mat = PETSc.Mat().createDense((n, n), array=work, comm=PETSc.COMM_SELF)
        stack.callback(mat.destroy)
        mat.assemble()
        eps = SLEPc.EPS().create(PETSc.COMM_SELF)
        stack.callback(eps.destroy)
        eps.setOperators(mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        ds = eps.getDS()
        stack.callback(ds.destroy)
        ds.setType(SLEPc.DS.Type.HEP)
        ds.setMethod(DIVIDE_AND_CONQUER)
        eps.solve()
        values = read_eigenpairs(eps, work)
    if not np.iscomplexobj(A):
        return values, np.asfortranarray(work.real)
    return values, np.conjugate(work, out=work) if flipped else work


def read_eigenpairs(eps: SLEPc.EPS, vectors: np.ndarray) -> np.ndarray:
    """Return a solved problem's eigenvalues, and put this rank's rows of its vectors in place."""
    values = np.empty(vectors.shape[1])
    basis = eps.getBV()
    vec = basis.createVec()
    for i in range(len(values)):
        values[i] = eps.getEigenpair(i, vec).real
        vectors[:, i] = vec.array_r
    vec.destroy()
    basis.destroy()
    return values

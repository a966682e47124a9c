"""Feshbach's effective Hamiltonian through PETSc's sparse direct solve."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from scipy import sparse

from parerg.errors import ParergError
from parerg.linalg.petsc.matrix import Matrix
from parerg.parallel.runtime import PETSc

# The system is indefinite, and PETSc's own factorisations neither pivot nor run in parallel.
HAS_MUMPS = bool(PETSc.Sys.hasExternalPackage("mumps"))

PANEL = 256  # right-hand sides solved at once; MUMPS holds a panel on rank 0
INVERSE_STEPS = 4  # enough to single out an eigenvalue that is 1,000 times smaller than the rest
SPARE_ROOM = 400  # per cent over MUMPS's forecast (its ICNTL 14): the zero block delays pivots
SINGULAR = -6, -10  # MUMPS's codes for a matrix that is so in structure, and in its values


def schur_complement(
    K: Matrix, U: Matrix, smallest: float, tick: Callable[[float], None]
) -> Matrix | None:
    """(U* K^-1 U)^-1, or None if Q K Q has an eigenvalue below about `smallest` on Q's range.

    K is n x n, U is n x m with orthonormal columns, and Q = 1 - U U*. The result is -Y in

        | K   U | | X |   | 0 |
        | U*  0 | | Y | = | 1 |,

    which needs no dense inverse and holds where K itself is singular. For a wire the factors
    have O(n) entries, so the m right-hand sides cost O(n m).
    """
    comm, m = K.comm, U.shape[1]
    K, U = (A.with_local(sparse.csr_matrix(A.local)) for A in (K, U))
    # Each rank has its rows of K, and then its rows of U*.
    upper, lower = U.mat.getLocalSize()
    mine = np.arange(*U.mat.getOwnershipRangeColumn())
    with ExitStack() as stack:
        nest = PETSc.Mat().createNest([[K.mat, U.mat], [U.adjoint().mat, None]], comm=comm)
        stack.callback(nest.destroy)
        bordered = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        stack.callback(bordered.destroy)
        factors = _factorised(bordered, stack)
        if factors is None or not _inverse_norm(factors, upper, stack) * smallest < 1:
            return None
        result = np.empty((lower, m), PETSc.ScalarType, order="F")
        for start in range(0, m, PANEL):
            columns = np.arange(start, min(start + PANEL, m))
            unit = np.vstack([np.zeros((upper, len(columns))), mine[:, None] == columns])
            right_side = Matrix.from_local(unit, comm)
            solution = right_side.copy()
            factors.matSolve(right_side.mat, solution.mat)
            result[:, columns] = -solution.local[upper:]
            tick((start + len(columns)) / m)
    return Matrix.from_local(result, comm)


def _factorised(A: PETSc.Mat, stack: ExitStack) -> PETSc.Mat | None:
    """The LU factors, which last as long as `stack`, or None if A is singular."""
    lu = PETSc.PC().create(A.getComm())
    stack.callback(lu.destroy)
    lu.setType(PETSc.PC.Type.LU)
    lu.setOperators(A)
    lu.setFactorSolverType("mumps")
    lu.setFactorSetUpSolverType()
    factors = lu.getFactorMatrix()
    stack.callback(factors.destroy)
    factors.setMumpsIcntl(14, SPARE_ROOM)
    lu.setUp()
    status = factors.getMumpsInfog(1)
    if status < 0 and status not in SINGULAR:
        raise ParergError(
            f"MUMPS could not factorise the self-energy's system (INFOG(1) = {status}); "
            "use more memory, or leave out engine petsc"
        )
    return None if status < 0 else factors


def _inverse_norm(factors: PETSc.Mat, upper: int, stack: ExitStack) -> float:
    """About the norm of (Q K Q)^-1, by inverse iteration. A right side (r, 0) gives it times r."""
    x, y = factors.createVecs()
    stack.callback(x.destroy)
    stack.callback(y.destroy)
    y.setArray(np.random.default_rng(x.getOwnershipRange()[0]).normal(size=x.getLocalSize()))
    for _ in range(INVERSE_STEPS):
        y.array[upper:] = 0
        y.normalize()
        y.copy(x)
        factors.solve(x, y)
    y.array[upper:] = 0
    return y.norm()
